"""The default method: tables of states or an EPANET model, as a linear plant for `linear`."""

from typing import NoReturn

from mpcd_models.formulation.kept import KeptModels
from mpcd_models.hydraulics.problems import with_boosters_held
from mpcd_models.planners import linear
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.planners.memory import Memory
from mpcd_models.problem import Deadline, OutOfTime, Plan, Problem
from mpcd_models.profile import Floats


def plan(
    problem: Problem,
    deadline: Deadline,
    memory: Memory | None = None,
    solve: linear.Solve = linear.solve,
) -> Plan:
    """The cheapest schedule that keeps the problem's limits, as far as time allows.

    Args:
        problem: The plant, demand, prices and rules.
        deadline: Tells the seconds that are left. Without any, the result is level control.
        memory: What earlier plans for the same site have built, which saves time.
        solve: The search over the linear plant. Some of the papers' methods give their own.
    """
    memory = memory or Memory()
    if problem.hydraulics:
        from mpcd_models.planners import network  # sites without a model need no EPANET

        return network.plan(problem, deadline, memory, solve)
    from mpcd_models.planners.tables import planning  # a model needs no SciPy

    return planning.plan(problem, deadline, memory.models, solve)


def relaxed_cost(problem: Problem, deadline: Deadline) -> tuple[float, Floats] | None:
    """The cost and the end volumes of the best plan if pumps could run in part.

    This cost changes smoothly with the problem, whereas that of whole runs jumps about. On a model
    it is valid near the run of `problem.previous`. Returns None if time runs out.
    """
    found: list[tuple[float, Floats]] = []

    def relax_and_stop(posed: LinearProblem, models: KeptModels, left: Deadline) -> NoReturn:
        best = linear.relaxed(posed, models, left)
        unpriced = [peak.price * (1 / peak.share - 1) for peak in posed.horizon.peaks]
        found.append((best.cost + float(best.peaks_kw @ unpriced), best.volume_m3[-1]))
        raise OutOfTime

    plan(with_boosters_held(problem), deadline, solve=relax_and_stop)
    return found[0] if found else None
