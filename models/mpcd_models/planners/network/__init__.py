"""The default planner for EPANET models. It can be stopped at any time."""

from mpcd_models.planners.network.opening import best_schedule, calibrated, opened
from mpcd_models.planners.network.search import Search
from mpcd_models.problem import Deadline, Plan, Problem


def plan(problem: Problem, deadline: Deadline) -> Plan:
    with opened(problem, deadline, counted=True) as (trials, base):
        if base:
            with calibrated(trials, base) as (calibration, groups):
                Search(trials, calibration, groups).run(base)
    return Plan(best_schedule(trials), "milp")
