"""A problem's model, open in EPANET and ready to be solved."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

import numpy as np
from epanet import toolkit as en

from mpcd_models.hydraulics import conditions, toolkit
from mpcd_models.hydraulics.network import Hydraulics
from mpcd_models.plant import LEVEL_TOLERANCE_M
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.trajectory import CUT_OFF_M

NO_FLOW = 1e-3
"""A pump with less flow, in the model's own unit, delivers nothing."""
_PATIENCE = {en.TRIALS: 200, en.MAXCHECK: 0, en.DAMPLIMIT: 0.01}
"""EPANET's options for a second try at a network that would not balance."""


def hydraulics_of(problem: Problem) -> Hydraulics:
    assert problem.hydraulics, "the problem has no EPANET model"
    return problem.hydraulics


class Project:
    """An open EPANET model, set to a problem's time, demand, levels and pumps.

    Args:
        problem: It must have `hydraulics`.
        own_controls: The model's controls run the pumps, and no schedule does.
        for_search: Tanks go on falling below their floors, so that a bad schedule shows how bad it
            is. Such a run proves nothing. It implies `keeps_going`.
        keeps_going: The run goes on where EPANET would halt, as a real plant does.
    """

    def __init__(
        self,
        problem: Problem,
        own_controls: bool = False,
        for_search: bool = False,
        keeps_going: bool = False,
    ):
        self.problem, self.hydraulics = problem, hydraulics_of(problem)
        self._persists, self._halts = for_search or keeps_going, False
        self.network = network = self.hydraulics.network
        with ExitStack() as stack:
            self.handle = handle = stack.enter_context(
                toolkit.opened(network.inp, network.encoding)
            )
            self._survey()
            conditions.set_time(handle, self.hydraulics, problem.duration_s)
            conditions.set_demand(handle, self.hydraulics, problem.demand_m3h, problem.duration_s)
            conditions.set_pump_strength(handle, self.hydraulics)
            conditions.set_power_ratio(handle, self.hydraulics)
            for name, share in network.area_shares.items():
                conditions.scale_area(handle, network.nodes[name], share)
            if not own_controls:
                conditions.take_over(handle, network)
            if for_search:
                conditions.make_bottomless(handle, self.hydraulics)
            if self._persists:
                self._halts = en.getoption(handle, en.UNBALANCED) < 0
                en.setoption(handle, en.UNBALANCED, max(en.getoption(handle, en.UNBALANCED), 0))
            self._survey_tanks()
            levels = self.toolkit_levels(problem.initial_m3[None])[0]
            for k in np.flatnonzero(problem.initial_m3 != network.initial_m3).tolist():
                self.set_level(k, levels[k])
            en.openH(handle)
            stack.callback(en.closeH, handle)
            self._stack = stack.pop_all()

    def _survey(self) -> None:
        handle, network = self.handle, self.network
        self.metres, self.m3h = toolkit.metres_per_unit(handle), toolkit.m3h_per_flow_unit(handle)
        self.links = network.scheduled_indexes
        self.pumps = self.links[: len(network.pumps)]
        self.automatic = [network.links[name] for name in network.automatic]
        self.tanks, self.watched, self.sources = (
            np.array([network.nodes[name] for name in names], dtype=int)
            for names in (
                self.problem.plant.tank_names,
                self.hydraulics.min_pressure_m,
                [source.name for source in self.problem.plant.sources],
            )
        )
        self._nodes = toolkit.Doubles(np.zeros(len(network.nodes)))
        self._elevation = self.node_values(en.ELEVATION)
        stations = self.problem.plant.stations
        self.boosters = np.array([station.boosts for station in stations])
        self._on = [s.full_speed if s.min_speed == 1 else 1.0 for s in stations]
        self._on += [1.0] * len(network.valves)
        self._overflows = np.isin(self.problem.plant.tank_names, list(network.overflows))
        self._cut_off = np.array([network.nodes[n] for n in self.hydraulics.cut_off], dtype=int)

    def _survey_tanks(self) -> None:
        """Levels as the toolkit now counts them, from a bottom that may have been lowered."""
        self._lowered = (self._elevation - self.node_values(en.ELEVATION))[self.tanks - 1].tolist()
        floors, tops = (self.node_values(w)[self.tanks - 1] for w in (en.MINLEVEL, en.MAXLEVEL))
        self._level_range = floors + 1e-4, tops - LEVEL_TOLERANCE_M / self.metres
        self._tank_nodes, self._tops = self.tanks.tolist(), tops.tolist()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    @contextmanager
    def extended(self) -> Iterator[None]:
        """For adding reservoirs and links, which leave every index as it is."""
        en.closeH(self.handle)
        try:
            yield
        finally:
            self._nodes = toolkit.Doubles(np.zeros(en.getcount(self.handle, en.NODECOUNT)))
            en.openH(self.handle)

    def node_values(self, what: int) -> Floats:
        en.getnodevalues(self.handle, what, self._nodes.pointer)
        return self._nodes.values.copy()

    def toolkit_levels(self, volume_m3: Floats) -> list[list[float]]:
        """[row, tank]: levels just inside each tank's range. Infinity stays, and means full."""
        tanks, full = zip(self.network.tanks, volume_m3.T, strict=True), np.isposinf(volume_m3)
        levels = np.column_stack([t.shape.level_m(np.minimum(m3, t.max_m3)) for t, m3 in tanks])
        # A tank that would fill in under half a second swallows water for a whole time step.
        levels = np.clip(levels / self.metres + self._lowered, *self._level_range)
        return list(np.where(full, np.inf, levels).tolist())

    def set_level(self, k: int, level: float) -> None:
        """Of tank `k`. An infinite level puts it exactly at its top, so that its inlet shuts."""
        node = self._tank_nodes[k]
        if level == np.inf:
            en.setnodevalue(self.handle, node, en.TANKLEVEL, self._level_range[0][k])
            en.setnodevalue(self.handle, node, en.MAXLEVEL, level := self._tops[k])
        en.setnodevalue(self.handle, node, en.TANKLEVEL, level)

    def actual(self, i: int, setting: float) -> float:
        """Link `i`'s setting in EPANET. A fixed-speed pump that is on may have any one speed."""
        return self._on[i] if setting == 1 else setting

    def set_link(self, i: int, setting: float) -> None:
        """Switches the link that has place `i` among the scheduled links."""
        setting = self.actual(i, setting)
        # A speed of 0 would not close a pump that EPANET has shut for want of head.
        what = en.STATUS if setting in (0, 1) else en.SETTING
        en.setlinkvalue(self.handle, self.links[i], what, setting)

    def solve(self) -> bool:
        """Solves the present moment. False if the model's own options would have halted it."""
        try:
            en.runH(self.handle)
            if not self._persists or self.balanced:
                return True
            usual = {option: en.getoption(self.handle, option) for option in _PATIENCE}
            try:
                for option, value in _PATIENCE.items():
                    en.setoption(self.handle, option, value)
                en.runH(self.handle)
            finally:
                for option, value in usual.items():
                    en.setoption(self.handle, option, value)
        except Exception as error:  # the toolkit raises nothing narrower
            raise toolkit.HydraulicError(f"EPANET says: {error}") from None
        return not self._halts

    @property
    def balanced(self) -> bool:
        error = en.getstatistic(self.handle, en.RELATIVEERROR)
        return bool(error <= en.getoption(self.handle, en.ACCURACY))

    def heights_m(self, heads: Floats, nodes: Ints) -> Floats:
        """Levels or pressures, from rows of heads."""
        return np.asarray((heads[..., nodes - 1] - self._elevation[nodes - 1]) * self.metres)

    def automatic_states(self) -> Floats:
        """[automatic link, (status, setting)], as the file begins."""
        states = (en.INITSTATUS, en.INITSETTING)
        rows = [[en.getlinkvalue(self.handle, k, w) for w in states] for k in self.automatic]
        return np.reshape(rows, (-1, 2))

    def withheld_m3h(self) -> float:
        """After a solve: the demand that is not delivered."""
        withheld = 0.0
        if self.network.demand_pressures_m:
            withheld = self.node_values(en.DEMANDDEFICIT).sum()
        elif (nodes := self._cut_off).size:
            dry = self.heights_m(self.node_values(en.HEAD), nodes) < CUT_OFF_M
            withheld = self.node_values(en.DEMAND)[nodes - 1].clip(0) @ dry
        return float(withheld * self.m3h)

    def kept_and_lost_m3h(
        self, heads: Floats, demands: Floats, withheld_m3h: Floats
    ) -> tuple[Floats, Floats]:
        """From rows of EPANET's results: a `Service`'s `inflow_m3h` and `lost_m3h`."""
        inflow_m3h = demands[..., self.tanks - 1] * self.m3h
        lost_m3h = np.zeros((*inflow_m3h.shape[:-1], 2))
        lost_m3h[..., 0] = withheld_m3h
        if self.network.overflows:
            # The toolkit counts levels from a bottom that a search may have lowered.
            levels = self.heights_m(heads, self.tanks) / self.metres + self._lowered
            full = levels > np.add(self._tops, self._level_range[1]) / 2
            spilt_m3h = inflow_m3h.clip(0) * (full & self._overflows)
            inflow_m3h, lost_m3h[..., 1] = inflow_m3h - spilt_m3h, spilt_m3h.sum(axis=-1)
        return inflow_m3h, lost_m3h

    def inflows_m3h(self) -> Floats:
        return np.asarray(self.node_values(en.DEMAND)[self.tanks - 1] * self.m3h)

    def volumes_m3(self, heads: Floats) -> Floats:
        levels_m = self.heights_m(heads, self.tanks).T
        volumes = [t.shape.volume_m3(m) for t, m in zip(self.network.tanks, levels_m, strict=True)]
        return np.array(volumes).T
