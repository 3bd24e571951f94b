"""Chlorine and water age under a schedule, by EPANET's quality solver.

Pipes and tanks begin with arbitrary water, so the schedule is first repeated for a start-up time.
Each run begins at the same levels, with the water that the run before has left.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from epanet import toolkit as en

from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome
from mpcd_models.hydraulics.project import Project, hydraulics_of
from mpcd_models.hydraulics.run import Run
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.quality import dosing
from mpcd_models.quality.chlorine import Chlorination, Quality, Readings
from mpcd_models.quality.levelling import LEVELLING_S, Levelling

TRACER_START_UP_S = 3 * DAY_S
"""How long a tracer is run in all. It has only the pipes to fill."""
MOST_READINGS = 12_000
"""A long replay is read at every few steps, to bound the memory."""


def quality(problem: Problem, outcome: Outcome, chlorination: Chlorination) -> Quality:
    """The chlorine and water age that the schedule of `outcome` gives under `chlorination`."""
    with Project(problem, keeps_going=True) as project:
        dosing.follow_age(project)
        age = _repeated(project, outcome, chlorination)
    customers = hydraulics_of(problem).network.customers
    residual = chlorine(problem, outcome, chlorination)
    return Quality.of(residual, age, customers, chlorination.min_mg_l)


def chlorine(problem: Problem, outcome: Outcome, chlorination: Chlorination) -> Readings:
    """The chlorine at the customers and in the tanks, in mg/l."""
    with Project(problem, keeps_going=True) as project:
        mg_l = dosing.follow_chlorine(project, chlorination)
        found = _repeated(project, outcome, chlorination)
    return replace(found, customers=found.customers * mg_l, tanks=found.tanks * mg_l)


def through_tank(problem: Problem, outcome: Outcome, k: int) -> Readings:
    """The percentage of the water that has been in that tank."""
    start_up_s = max(TRACER_START_UP_S - problem.duration_s, 0)
    with Project(problem, keeps_going=True) as project:
        dosing.follow_tank(project, k)
        return _repeated(project, outcome, Chlorination(start_up_s=start_up_s))


def _repeated(project: Project, outcome: Outcome, chlorination: Chlorination) -> Readings:
    handle, volume_m3 = project.handle, outcome.trajectory.volume_m3
    step_s = chlorination.step_s or en.gettimeparam(handle, en.QUALSTEP)
    duration_s = project.problem.duration_s
    levelling = Levelling(project, volume_m3[-1] - volume_m3[0])
    en.openQ(handle)
    try:
        en.initQ(handle, en.NOSAVE)
        for _ in range(chlorination.start_up_runs(duration_s)):
            run = _QualityRun(project, step_s)
            run.follow(outcome)
            levelling.open()
            run.advance(duration_s + LEVELLING_S)
        return _QualityRun(project, step_s).read(outcome)
    finally:
        en.closeQ(handle)


class _QualityRun(Run):
    def __init__(self, project: Project, step_s: int) -> None:
        super().__init__(project)
        self._quality_step_s = step_s
        self._stepped: Callable[[int], None] | None = None
        en.settimeparam(project.handle, en.QTIME, 0)

    def follow(self, outcome: Outcome) -> None:
        """In the steps of the run that was judged, so that the flows are the same."""
        schedule, edges_s = outcome.schedule, outcome.trajectory.edges_s
        columns = [schedule.links.index(link) for link in self._project.network.scheduled]
        settings = schedule.settings.at(edges_s[:-1])[:, columns].tolist()
        for now, until_s in zip(settings, edges_s[1:].tolist(), strict=True):
            self.switch(now)
            self.advance(until_s)

    def read(self, outcome: Outcome) -> Readings:
        project, network = self._project, self._project.network
        customers = np.array([network.nodes[name] for name in network.customers], dtype=int) - 1
        rows: list[tuple[Floats, ...]] = []
        seconds, end_s = [0], project.problem.duration_s
        apart_s = end_s // MOST_READINGS * (len(outcome.trajectory.edges_s) > MOST_READINGS)

        def note(second: int) -> None:
            if second < min(seconds[-1] + apart_s, end_s):
                return
            seconds.append(second)
            values, demands = project.node_values(en.QUALITY), project.node_values(en.DEMAND)
            row = values[customers], demands[customers], values[project.tanks - 1]
            rows.append(tuple(part.astype(np.float32) for part in row))

        self._stepped = note
        self.follow(outcome)
        edges_s = np.array(seconds)
        values, demands, tanks = map(np.array, zip(*rows, strict=True))
        drawn_m3 = demands.clip(0) * (project.m3h * np.diff(edges_s)[:, None] / HOUR_S)
        if not drawn_m3.any():
            raise InputError("no customer of the model draws water in this time")
        return Readings(edges_s, np.where(drawn_m3 > 0, values, np.nan), drawn_m3, tanks)

    def _record(self) -> None:
        en.runQ(self._project.handle)

    def _step(self, until_s: int) -> int:
        step_s = super()._step(until_s)
        # A short hydraulic step shortens the quality step, and for good.
        en.settimeparam(self._project.handle, en.QUALSTEP, self._quality_step_s)
        en.nextQ(self._project.handle)
        if self._stepped:
            self._stepped(self.second + step_s)
        return step_s
