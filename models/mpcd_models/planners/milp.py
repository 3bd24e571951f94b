"""The default method: tables of states or an EPANET model, as a linear plant for `linear`."""

from mpcd_models.planners import linear
from mpcd_models.planners.memory import Memory
from mpcd_models.problem import Deadline, Plan, Problem


def plan(
    problem: Problem,
    deadline: Deadline,
    memory: Memory | None = None,
    solve: linear.Solve = linear.solve,
) -> Plan:
    memory = memory or Memory()
    if problem.hydraulics:
        from mpcd_models.planners import network  # sites without a model need no EPANET

        return network.plan(problem, deadline, memory, solve)
    from mpcd_models.planners.tables import planning  # a model needs no SciPy

    return planning.plan(problem, deadline, memory.models, solve)
