"""One continuous EPANET run."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from epanet import toolkit as en

from mpcd_models.hydraulics import conditions, controls
from mpcd_models.hydraulics.project import NO_FLOW, Project, hydraulics_of
from mpcd_models.hydraulics.toolkit import HydraulicError, seconds_to_event
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Service, Trajectory

_PUMPING, _STATE = (en.FLOW, en.ENERGY), (en.STATUS, en.SETTING)
ALMOST_ONE = 0.999999
"""Stands for a true speed of 1, in a pump for which the setting 1 means another fixed speed."""


class Run:
    """Steps as EPANET does under time controls: by its own rules, and to each switch."""

    def __init__(self, project: Project, own_controls: bool = False) -> None:
        self._project, self._own = project, own_controls
        self._resume: Callable[[], None] | None = None
        self._held: Mapping[str, float] = {}
        self._pins: dict[int, tuple[Callable[[], None], float]] = {}
        """By scheduled link: how to give it back to the own controls, and its setting before."""
        self._asked: Sequence[float] = ()
        self.second = 0
        self.settings: Sequence[float] = [np.nan] * len(project.links)
        self._step_s = en.gettimeparam(project.handle, en.HYDSTEP)
        self._edges = [0]
        self._halts_s: list[int] = []
        self._records: list[tuple[Any, ...]] = []
        """One for each solve, as `_record` makes it."""
        self._area: Floats = np.ones(len(project.tanks))
        en.initH(project.handle, en.INITFLOW)
        self._follow_cells()

    def _follow_cells(self) -> None:
        project = self._project
        if not (shares := project.problem.area_shares):
            return
        factors, self._area = shares.at(self.second) / self._area, shares.at(self.second)
        for k in np.flatnonzero(factors != 1).tolist():
            volume_m3 = project.volumes_m3(project.node_values(en.HEAD)[None])
            conditions.scale_area(project.handle, int(project.tanks[k]), float(factors[k]))
            project.set_level(k, project.toolkit_levels(volume_m3)[0][k])

    def take_over(self) -> None:
        """Takes the links over from the model's own controls, in the middle of the run."""
        if self._own:
            self._unpin()
            self._asked = ()
            self._resume = conditions.suspend_own_controls(
                self._project.handle, self._project.network
            )
            self._own, self.settings = False, [np.nan] * len(self.settings)

    def hand_back(self) -> None:
        if self._resume:
            self._resume()
            self._own, self._resume = True, None
            self._pin()

    def hold(self, held: Mapping[str, float]) -> None:
        """From now on exactly these links stay at these settings, whoever is in control.

        A link that is left out is released, to the setting that it had or was last asked for.
        """
        if held == self._held:
            return
        self._held = dict(held)
        if self._own:
            self._unpin()
            self._pin()
        elif self._asked:
            self.switch(self._asked)

    def _pin(self) -> None:
        project, held = self._project, dict(self._held)
        for valve in project.network.valves:
            if valve.follows in held:
                held.setdefault(
                    valve.name, float((held[valve.follows] > 0) == valve.open_with_pump)
                )
        for link, setting in held.items():
            i = project.network.scheduled.index(link)
            before = self._shown_settings()[i]
            self._pins[i] = conditions.pin(project.handle, project.links[i], setting), before
            project.set_link(i, setting)

    def _unpin(self) -> None:
        while self._pins:
            i, (unpin, before) = self._pins.popitem()
            unpin()
            self._project.set_link(i, before)

    def forget(self) -> None:
        """Drop what has been recorded; `result` is then of no use."""
        self._edges.clear()
        self._records.clear()

    def present(self) -> tuple[Floats, Floats, Sequence[float]]:
        """The tanks' volumes, the pumps' flows and the settings."""
        project = self._project
        project.solve()
        flow = np.array([en.getlinkvalue(project.handle, p, en.FLOW) for p in project.pumps])
        settings = self._shown_settings() if self._own else self.settings
        return project.volumes_m3(project.node_values(en.HEAD)), flow * project.m3h, settings

    def power_kw(self) -> list[float]:
        """Each pump's power, after a call of `present`."""
        return [en.getlinkvalue(self._project.handle, p, en.ENERGY) for p in self._project.pumps]

    def steady_s(self) -> int:
        """After `present`: for how long EPANET will hold these flows. 0 where a rule may act."""
        handle = self._project.handle
        if any(controls.in_force(handle, en.RULECOUNT)):
            return 0
        report_s = en.gettimeparam(handle, en.REPORTSTEP)
        to_report_s = report_s - self.second % report_s
        to_cell_s = self._project.problem.area_changes_s(self.second) - self.second
        return int(min(seconds_to_event(handle), self._period_left_s, to_report_s, to_cell_s))

    @property
    def _period_left_s(self) -> int:
        """The seconds until the patterns move on."""
        network, offset_s = self._project.network, self._project.hydraulics.offset_s or 0
        into_s = self.second + offset_s + network.pattern_start_s
        return network.pattern_step_s - into_s % network.pattern_step_s

    def switch(self, settings: Sequence[float]) -> None:
        self._asked = settings
        if self._held:
            links = self._project.network.scheduled
            settings = [self._held.get(k, s) for k, s in zip(links, settings, strict=True)]
        settings = [self._project.actual(i, setting) for i, setting in enumerate(settings)]
        for i, (new, old) in enumerate(zip(settings, self.settings, strict=True)):
            if new != old:
                self._project.set_link(i, new)
        self.settings = settings

    def advance(self, until_s: int, check: Callable[[], None] | None = None) -> None:
        """`check` is called before each step, and may raise to abandon the run."""
        while self.second < until_s:
            if check:
                check()
            self.solve()
            self.move_on(until_s)

    def solve(self) -> None:
        if not self._project.solve():
            self._halts_s.append(self.second)
        self._record()

    def tanks(self) -> tuple[Floats, Floats]:
        """The tanks' volumes and net inflows at the last solve."""
        return self._project.volumes_m3(self._records[-1][0]), self._project.inflows_m3h()

    def move_on(self, until_s: int) -> None:
        """Moves on by one step after a solve, and no further than `until_s`."""
        # With a pattern start EPANET steps past the patterns' edges, and draws the demand late.
        # A model on its own time is left so, for anyone to repeat the run from the file.
        if self._project.hydraulics.offset_s is not None:
            until_s = min(until_s, self.second + self._period_left_s)
        until_s = min(until_s, self._project.problem.area_changes_s(self.second))
        if not (step_s := self._step(until_s)):
            hours = self.second / HOUR_S
            raise HydraulicError(
                f"EPANET cannot balance the network at {hours:.2f} h and halts; put Unbalanced"
                " Continue 10 in the model's [OPTIONS], or give --continue-unbalanced"
            )
        self.second += step_s
        self._edges.append(self.second)
        self._follow_cells()

    def _record(self) -> None:
        project, handle, value = self._project, self._project.handle, en.getlinkvalue
        nodes = project.node_values(en.HEAD), project.node_values(en.DEMAND), project.withheld_m3h()
        pumping = [value(handle, p, w) for w in _PUMPING for p in project.pumps]
        automatic = [value(handle, k, w) for k in project.automatic for w in _STATE]
        settings = self._shown_settings() if self._own else self.settings
        self._records.append((*nodes, pumping, automatic, settings))

    def _step(self, until_s: int) -> int:
        """Makes one of EPANET's steps, and returns its length in seconds."""
        handle = self._project.handle
        if until_s - self.second >= self._step_s:
            return int(en.nextH(handle))
        en.settimeparam(handle, en.HYDSTEP, until_s - self.second)
        step_s = en.nextH(handle)
        en.settimeparam(handle, en.HYDSTEP, self._step_s)
        return int(step_s)

    def _shown_settings(self) -> list[float]:
        project, handle, value = self._project, self._project.handle, en.getlinkvalue
        speeds = [
            value(handle, p, en.SETTING) * (value(handle, p, en.PUMP_STATE) != en.PUMP_CLOSED)
            for p in project.pumps
        ]
        speeds = [
            ALMOST_ONE if speed == 1 != project.actual(i, 1) else speed
            for i, speed in enumerate(speeds)
        ]
        return speeds + [
            float(value(handle, k, en.STATUS) > 0) for k in project.links[len(speeds) :]
        ]

    def result(self) -> tuple[Schedule, Trajectory]:
        """What the links did, and what came of it."""
        project, edges_s = self._project, np.array(self._edges)
        columns = map(np.array, zip(*self._records, strict=True))
        heads, demands, withheld_m3h, pumping, automatic, settings = columns
        inflow_m3h, lost_m3h = project.kept_and_lost_m3h(heads, demands, withheld_m3h)
        flow, power_kw = np.hsplit(pumping, 2)
        speed = settings[:, : len(project.pumps)]
        running = (flow > NO_FLOW) | (project.boosters & (speed > 0))
        service = Service(
            pressure_m=project.heights_m(heads, project.watched),
            dead_head=(speed > 0) & ~running,
            speed=speed,
            inflow_m3h=inflow_m3h,
            lost_m3h=lost_m3h,
            automatic=automatic.reshape(len(flow), len(project.automatic), 2),
            halts_s=tuple(self._halts_s),
        )
        source_m3h = demands[:, project.sources - 1] * -project.m3h
        volume_m3 = project.volumes_m3(np.vstack([heads, project.node_values(en.HEAD)]))
        return (
            Schedule.from_steps(project.network.scheduled, edges_s, settings),
            Trajectory(
                edges_s, volume_m3, running, flow * project.m3h, power_kw, source_m3h, service
            ),
        )


def run_schedule(
    project: Project, schedule: Schedule, check: Callable[[], None] | None = None
) -> Trajectory:
    run, end_s = Run(project), project.problem.duration_s
    columns = [schedule.links.index(link) for link in project.network.scheduled]
    untils_s = [*np.minimum(schedule.settings.edges_s[1:-1], end_s).tolist(), end_s]
    for settings, until_s in zip(
        schedule.settings.values[:, columns].tolist(), untils_s, strict=True
    ):
        run.switch(settings)
        run.advance(until_s, check)
    return run.result()[1]


def simulate(problem: Problem, schedule: Schedule) -> Trajectory:
    """What `schedule` leads to, in one continuous run of the problem's model."""
    # A real plant does not halt where a model would, so neither does a controller's copy of it.
    with Project(problem, keeps_going=problem.effort.stop_early) as project:
        return run_schedule(project, schedule)


def run_own_controls(
    problem: Problem, check: Callable[[], None] | None = None
) -> tuple[Schedule, Trajectory]:
    with Project(problem, own_controls=True) as project:
        run = Run(project, own_controls=True)
        for second, held in problem.held_by_minute().items():
            run.advance(second, check)
            run.hold(held)
        run.advance(problem.duration_s, check)
        return run.result()


def own_losses_m3(problem: Problem) -> Floats:
    """What the own controls would withhold and spill; nothing where EPANET cannot run them."""
    if hydraulics_of(problem).can_lose_water:
        with suppress(HydraulicError):
            return run_own_controls(problem)[1].lost_m3
    return np.zeros(2)
