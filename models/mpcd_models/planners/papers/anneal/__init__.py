"""Descent and two-stage simulated annealing, after McCormick and Powell 2004.

Beyond the paper, moves may have two changes, penalties vary during cooling, the start temperature
is found by warming, a whole peak can be lowered at once, and a network's model keeps the effect of
levels on flows. The paper groups a network's pumps by testing each pair. Here a group is the pumps
that fill one zone, as for the default method, whose linear plant this method shares.

    model     the linear model that is annealed; `posing` makes it from a linear plant
    tables    the order of work on tables of states, and `network` that on an EPANET model
    cooling   one annealing: descent, the start temperature, and the chains
    walk      Metropolis steps and descent, by the `moves`; `peaks` lowers a whole peak
"""

from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from mpcd_models.planners.papers import too_large
from mpcd_models.planners.papers.anneal import tables
from mpcd_models.planners.papers.anneal.model import fits
from mpcd_models.planners.papers.anneal.walk import Pace
from mpcd_models.problem import Deadline, Plan, Problem

RESERVE_S = 0.05
"""The time kept for writing the schedule out."""


def objection(problem: Problem) -> str | None:
    if too_large(problem) or not fits(problem, 1):
        return "cannot plan so many pumps over so many steps"
    return None


def plan(problem: Problem, deadline: Deadline) -> Plan:
    # The products are small, so further threads would only wait for each other.
    with threadpool_limits(1, user_api="blas"):
        if not problem.hydraulics:
            pace = Pace(problem.effort, lambda: deadline() - RESERVE_S)
            return Plan(tables.best_schedule(problem, pace), "anneal")
        # Sites without a model need no EPANET.
        from mpcd_models.planners.network.opening import searched
        from mpcd_models.planners.papers.anneal.network import Annealing

        return Plan(searched(problem, deadline, lambda *given: Annealing(*given).run()), "anneal")
