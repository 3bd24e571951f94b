"""The plant under its local control, and the terms on which other operations are judged."""

from dataclasses import replace

import numpy as np

from mpcd_models import mass_balance
from mpcd_models.evaluate import Outcome, judge
from mpcd_models.planners import level_control
from mpcd_models.problem import Problem, Rules


def with_free_end(problem: Problem) -> Problem:
    """With no target for the tanks at the end."""
    return replace(problem, end_m3=np.full_like(problem.end_m3, -np.inf))


def without_rules(problem: Problem) -> Problem:
    """With no limits on switching and no end target, for an operation that does not know them."""
    stations = tuple(replace(s, min_run_s=0, min_rest_s=0) for s in problem.plant.stations)
    plant = replace(problem.plant, stations=stations)
    return replace(with_free_end(problem), plant=plant, rules=Rules(grid_s=1))


def off_grid(problem: Problem) -> Problem:
    """With every limit but the grid of switching times, since a PLC switches at any second."""
    return replace(problem, rules=replace(problem.rules, grid_s=1))


def under_level_control(problem: Problem) -> Outcome:
    """The baseline: today's level control, or an EPANET model's own controls."""
    free = without_rules(problem)
    if problem.hydraulics:
        from mpcd_models.hydraulics.run import run_own_controls  # other sites need no EPANET

        return judge(off_grid(problem), *run_own_controls(free))
    schedule = level_control.as_today(free)
    return judge(off_grid(problem), schedule, mass_balance.simulate(free, schedule))
