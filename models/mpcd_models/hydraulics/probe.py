"""Single-period solves: what would the network do at this moment, with these pumps?"""

from dataclasses import dataclass

import numpy as np
from epanet import toolkit as en

from mpcd_models.hydraulics.project import NO_FLOW, Project
from mpcd_models.hydraulics.toolkit import HydraulicError, indexes
from mpcd_models.profile import Bools, Floats

ACCURACY = 1e-4
"""Differences between two solves need more than the accuracy that models commonly ask for."""


@dataclass(frozen=True)
class Snapshot:
    inflow_m3h: Floats
    """By tank."""
    flow_m3h: Floats
    power_kw: Floats
    efficiency: Floats
    dead_head: Bools
    """These four by pump."""
    pressure_m: Floats
    source_m3h: Floats
    strain: float
    """Share of its allowed trials that EPANET took to get here from the solve before."""


class Probe:
    def __init__(self, project: Project) -> None:
        self._project, handle = project, project.handle
        en.setoption(handle, en.ACCURACY, min(en.getoption(handle, en.ACCURACY), ACCURACY))
        # Controls on pressure act within a solve; what the others have done is passed in.
        for i in indexes(handle, en.CONTROLCOUNT):
            node = en.getcontrol(handle, i)[3]
            if not node or en.getnodetype(handle, node) != en.JUNCTION:
                en.setcontrolenabled(handle, i, False)
        self._start_s = en.gettimeparam(handle, en.PATTERNSTART)
        self._reset()

    def _reset(self) -> None:
        project = self._project
        en.initH(project.handle, en.INITFLOW)
        self._settings = np.full(len(project.links), np.nan)
        self._volume_m3 = np.full(len(project.tanks), np.nan)
        self._automatic = np.full((len(project.automatic), 2), np.nan)

    def solve(
        self, second: int, settings: Floats, volume_m3: Floats, automatic: Floats
    ) -> Snapshot | None:
        """A tank whose volume is infinite is full. None if EPANET finds no solution."""
        project, handle = self._project, self._project.handle
        en.settimeparam(handle, en.PATTERNSTART, self._start_s + second)
        for i in np.flatnonzero(settings != self._settings).tolist():
            project.set_link(i, float(settings[i]))
        for k in np.flatnonzero(volume_m3 != self._volume_m3).tolist():
            full = bool(volume_m3[k] == np.inf)
            project.set_volume(k, 0.0 if full else float(volume_m3[k]), full)
        for i in np.flatnonzero((automatic != self._automatic).any(axis=1)).tolist():
            link, (status, setting) = project.automatic[i], automatic[i].tolist()
            if setting and en.getlinktype(handle, link) not in (en.PIPE, en.GPV):
                en.setlinkvalue(handle, link, en.SETTING, setting)
            else:
                en.setlinkvalue(handle, link, en.STATUS, min(status, 1))
        self._settings, self._volume_m3, self._automatic = settings, volume_m3.copy(), automatic
        try:
            project.solve()
        except HydraulicError:
            self._reset()
            return None
        flow, power_kw, efficiency = (
            np.array([en.getlinkvalue(handle, pump, what) for pump in project.pumps])
            for what in (en.FLOW, en.ENERGY, en.PUMP_EFFIC)
        )
        demands_m3h = project.node_values(en.DEMAND) * project.m3h
        snapshot = Snapshot(
            inflow_m3h=demands_m3h[project.tanks - 1],
            flow_m3h=flow * project.m3h,
            power_kw=power_kw,
            efficiency=efficiency,
            dead_head=(settings[: len(flow)] > 0) & (flow <= NO_FLOW),
            pressure_m=project.heights_m(project.node_values(en.HEAD), project.watched),
            source_m3h=-demands_m3h[project.sources - 1],
            strain=project.strain,
        )
        if not en.getstatistic(handle, en.RELATIVEERROR) < 0.05:
            self._reset()
            return None
        return snapshot
