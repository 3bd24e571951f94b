"""Descent and two-stage simulated annealing, after McCormick and Powell 2004.

Beyond the paper, moves may have two changes, penalties vary during cooling, the start temperature
is found by warming, a whole peak can be lowered at once, and a network's model keeps the effect of
levels on flows.

    model     the linear model that is annealed; `rows` writes its charges and limits
    tables    that model for tables of states, and the rounds of annealing on it
    linear    that model for an EPANET network, and `network` the rounds with recalibration
    cooling   one annealing: descent, the start temperature, and the chains
    walk      Metropolis steps and descent, by the `moves`; `peaks` lowers a whole peak
    pace      the time or the iterations that are left
"""

from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from mpcd_models.planners.papers import too_large
from mpcd_models.planners.papers.anneal import tables
from mpcd_models.planners.papers.anneal.model import fits
from mpcd_models.planners.papers.anneal.pace import Pace
from mpcd_models.problem import Deadline, Plan, Problem

RESERVE_S = 0.05
"""For writing the schedule out."""


def objection(problem: Problem) -> str | None:
    if too_large(problem) or not fits(problem, 1):
        return "cannot plan so many pumps over so many steps"
    return None


def plan(problem: Problem, deadline: Deadline) -> Plan:
    # The products are small, so further threads would only wait for each other.
    with threadpool_limits(1, user_api="blas"):
        if problem.hydraulics:
            from mpcd_models.planners.papers.anneal import (
                network,  # sites without a model need no EPANET
            )

            return network.plan(problem, deadline)
        pace = Pace(problem.effort, lambda: deadline() - RESERVE_S)
        return Plan(tables.best_schedule(problem, pace), "anneal")
