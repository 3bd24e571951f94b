"""Single-period solves: what would the network do at this moment, with these pumps?"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from epanet import toolkit as en

from mpcd_models.hydraulics.project import NO_FLOW, Project
from mpcd_models.hydraulics.toolkit import HydraulicError, indexes
from mpcd_models.profile import Bools, Floats, Ints

ACCURACY = 1e-4
"""EPANET's accuracy here. Differences between solves need more than models commonly ask for."""
WORST_ERROR = 0.05
"""A solve with a greater relative error counts as failed."""
_PUMPING = en.FLOW, en.ENERGY, en.PUMP_EFFIC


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
    lost_m3h: Floats
    """[(withheld, spilt)]"""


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
        self._settings: list[float] = [np.nan] * len(project.links)
        self._levels: list[float] = [np.nan] * len(project.tanks)
        self._automatic: list[list[float]] = [[]] * len(project.automatic)

    def solve(
        self, second: int, settings: Floats, volume_m3: Floats, automatic: Floats
    ) -> Snapshot | None:
        """A tank whose volume is infinite is full. None if EPANET finds no solution."""
        levels = self._project.toolkit_levels(volume_m3[None])[0]
        raw = self._solve(second, settings.tolist(), levels, automatic.tolist())
        return raw and self._snapshot(settings, *map(np.asarray, raw))

    def solve_each(
        self,
        seconds: Ints,
        settings: Floats,
        volume_m3: Floats,
        automatic: Floats,
        check: Callable[[], None],
    ) -> tuple[Bools, Snapshot]:
        """Which rows have a solution, and one snapshot with a row for each of those.

        On a small network this is several times faster than to solve them one by one.
        """
        states, raws = automatic.tolist(), []
        levels = self._project.toolkit_levels(volume_m3)
        for row in zip(seconds.tolist(), settings.tolist(), levels, strict=True):
            check()
            raws.append(self._solve(*row, states))
        solved = np.array([raw is not None for raw in raws])
        nodes, pumps = len(self._project.network.nodes), len(self._project.pumps)
        parts = (
            np.reshape([raw[i] for raw in raws if raw], (-1, width))
            for i, width in enumerate((nodes, nodes, len(_PUMPING) * pumps + 1))
        )
        return solved, self._snapshot(settings[solved], *parts)

    def _solve(
        self, second: int, settings: list[float], levels: list[float], automatic: list[list[float]]
    ) -> tuple[Floats, Floats, list[float]] | None:
        """Heads, demands, and the pumps' figures followed by the withheld demand."""
        project, handle = self._project, self._project.handle
        en.settimeparam(handle, en.PATTERNSTART, self._start_s + second)
        for i, setting in enumerate(settings):
            if setting != self._settings[i]:
                project.set_link(i, setting)
        for k, level in enumerate(levels):
            if level != self._levels[k]:
                project.set_level(k, level)
        for link, state, before in zip(project.automatic, automatic, self._automatic, strict=True):
            if state == before:
                continue
            status, setting = state
            if setting and en.getlinktype(handle, link) not in (en.PIPE, en.GPV):
                en.setlinkvalue(handle, link, en.SETTING, setting)
            else:
                en.setlinkvalue(handle, link, en.STATUS, min(status, 1))
        self._settings, self._levels, self._automatic = settings, levels, automatic
        with suppress(HydraulicError):
            project.solve()
            if en.getstatistic(handle, en.RELATIVEERROR) < WORST_ERROR:
                pumping = [en.getlinkvalue(handle, p, w) for w in _PUMPING for p in project.pumps]
                pumping.append(project.withheld_m3h())
                return project.node_values(en.HEAD), project.node_values(en.DEMAND), pumping
        self._reset()
        return None

    def _snapshot(
        self, settings: Floats, heads: Floats, demands: Floats, pumping: Floats
    ) -> Snapshot:
        project, pumps = self._project, len(self._project.pumps)
        flow = pumping[..., :pumps]
        inflow_m3h, lost_m3h = project.kept_and_lost_m3h(heads, demands, pumping[..., -1])
        return Snapshot(
            inflow_m3h=inflow_m3h,
            flow_m3h=flow * project.m3h,
            power_kw=pumping[..., pumps : 2 * pumps],
            efficiency=pumping[..., 2 * pumps : -1],
            dead_head=(settings[..., :pumps] > 0) & (flow <= NO_FLOW) & ~project.boosters,
            pressure_m=project.heights_m(heads, project.watched),
            source_m3h=demands[..., project.sources - 1] * -project.m3h,
            lost_m3h=lost_m3h,
        )
