"""The artificial electric field search over EPANET, after Abdelsalam and Gabbar (2021).

Each charge is a schedule. An iteration simulates them all, and then moves each towards the best
that the others have found. The answer is the best schedule that was simulated.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from mpcd_models.planners.network.opening import best_schedule, opened
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.aefa.encoding import Encoding
from mpcd_models.planners.papers.aefa.field import Field
from mpcd_models.planners.papers.aefa.fitness import Fitness
from mpcd_models.problem import Deadline, Effort, Plan, Problem
from mpcd_models.profile import Floats

CHARGES = 14
"""The size of the population. With only thousands of runs, more moves gain more than size."""
EARLY_ITERATIONS = 100
"""A controller carries on from its last plan, and need not use all of its time."""
JOLTS = 3


def objection(problem: Problem) -> str | None:
    return None if problem.hydraulics else "searches on an EPANET model, and this site has none"


def plan(problem: Problem, deadline: Deadline) -> Plan:
    with opened(problem, deadline) as (trials, base):
        if base:
            _search(trials, base, problem.effort)
    return Plan(best_schedule(trials), "aefa")


def _search(trials: Trials, base: Trial, effort: Effort) -> None:
    encoding, fitness = Encoding(trials), Fitness(trials)
    field = Field(encoding.position(base.timetable), CHARGES, np.random.default_rng(effort.seed))

    def timetable(charge: int) -> Floats:
        """A charge's timetable. One that was run before is jolted, as it would teach nothing."""
        for _ in range(JOLTS):
            if not fitness.knows(decoded := encoding.timetable(field.positions[charge])):
                return decoded
            field.jolt(charge)
        return encoding.timetable(field.positions[charge])

    for progress in _pace(trials, effort.iterations):
        field.move(np.array([fitness.score(timetable(i)) for i in range(CHARGES)]), progress)


def _pace(trials: Trials, iterations: int | None) -> Iterator[float]:
    """Before each iteration, the share of the search that is done."""
    if iterations:
        yield from (done / iterations for done in range(iterations))
    elif (whole_s := trials.seconds_left()) > 0:
        most = EARLY_ITERATIONS if trials.problem.effort.stop_early else np.inf
        for done in count():
            if (progress := max(done / most, 1 - trials.seconds_left() / whole_s)) >= 1:
                return
            yield progress
