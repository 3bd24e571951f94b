"""The plant under its local control, and the terms on which other operations are judged."""

from dataclasses import replace

import numpy as np

from mpcd_models.evaluate import Outcome, evaluate, judge
from mpcd_models.planners import level_control
from mpcd_models.problem import Problem, Rules


def with_free_end(problem: Problem) -> Problem:
    return replace(problem, end_m3=np.full_like(problem.end_m3, -np.inf))


def without_rules(problem: Problem) -> Problem:
    """For an operation that is not held to the rules for switching, since it knew none of them."""
    stations = tuple(replace(s, min_run_s=0, min_rest_s=0) for s in problem.plant.stations)
    plant = replace(problem.plant, stations=stations)
    return replace(with_free_end(problem), plant=plant, rules=Rules(grid_s=1))


def under_level_control(problem: Problem) -> Outcome:
    free = without_rules(problem)
    if problem.hydraulics:
        from mpcd_models.hydraulics.run import run_own_controls  # other sites need no EPANET

        return judge(free, *run_own_controls(free))
    return evaluate(free, level_control.plan(free).schedule)
