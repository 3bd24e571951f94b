"""A simulated plant that is one continuous EPANET run."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpcd.control.clock import Clock
from mpcd.simulation.plant import Present, SimulatedPlant
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import Run
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


class _Period(NamedTuple):
    """One of EPANET's time steps, through which the flows are constant."""

    at_start: Present
    inflow_m3h: Floats
    until_s: int
    power_kw: list[float]


class NetworkPlant(SimulatedPlant):
    """Local control is the model's own.

    A reading does not end a time step. So the plant takes the steps that EPANET takes when the same
    switches are entered as controls, and anyone can repeat the run from them.
    """

    def __init__(self, problem: Problem, clock: Clock, sample_s: float, remember: bool) -> None:
        super().__init__(problem, clock, sample_s)
        self._project = Project(problem, own_controls=True, keeps_going=True)
        self._run, self._remember = Run(self._project, own_controls=True), remember
        self._ends_m3 = np.transpose([(t.min_m3, t.max_m3) for t in self._project.network.tanks])
        self._now_s = 0
        self._solved: _Period | None = None
        self._followed: tuple[dict[str, float], ...] = ()
        """The setpoints and the held links, while local control is off."""

    def close(self) -> None:
        self._project.close()

    @property
    def _period(self) -> _Period:
        if not self._solved:
            present, inflow_m3h = self._run.present(), self._project.inflows_m3h()
            until_s = self._run.second + self._run.steady_s()
            self._solved = _Period(present, inflow_m3h, until_s, self._run.power_kw())
        return self._solved

    def _step_to(self, second: int) -> None:
        self._run.advance(second)
        self._solved = None
        if not self._remember:
            self._run.forget()

    def _advance(self, until_s: int) -> None:
        self._now_s = min(until_s, self.problem.duration_s)
        while self._run.second < self._now_s and (end_s := self._period.until_s) <= self._now_s:
            self._step_to(end_s if end_s > self._run.second else self._now_s)

    def _present(self) -> Present:
        (volume_m3, flow_m3h, settings), inflow_m3h, *_ = self._period
        hours = (self._now_s - self._run.second) / HOUR_S / self.problem.area_at(self._run.second)
        return (volume_m3 + inflow_m3h * hours).clip(*self._ends_m3), flow_m3h, settings

    def power_kw(self) -> dict[str, float]:
        self._catch_up()
        return dict(zip(self.problem.plant.pumps, self._period.power_kw, strict=True))

    def _follow(self, settings: Mapping[str, float]) -> None:
        if (asked := (dict(settings), dict(self._held))) != self._followed:
            self._step_to(self._now_s)
            self._followed = asked
            self._run.take_over()
            self._run.hold(self._held)
            self._run.switch([settings[link] for link in self.problem.plant.links])

    def _go_local(self) -> None:
        self._step_to(self._now_s)
        self._followed = ()
        self._run.hand_back()
        self._run.hold(self._held)

    def _result(self) -> tuple[Schedule, Trajectory]:
        self._step_to(self._now_s)
        return self._run.result()
