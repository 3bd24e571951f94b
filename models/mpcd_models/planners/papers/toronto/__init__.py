"""The LP of Błaszczyk et al. 2012, by pump: their problem 2.

    minimise  sum h[t] (price[t] P[c] + water cost Q[c]) u[t,c] + block rates + peak charges
    V[t,k] = V[t-1,k] + h[t] (sum_c into[c,k] Q[c] u[t,c] - demand[t,k])

u[t,c] is the share of step t for which pump c runs. That is the relaxation of `linear.model`.
The paper does not say how shares become runs, so the default method's rounding makes them, and
nothing improves on that.
"""

from dataclasses import replace
from functools import partial

from mpcd_models.formulation.kept import KeptModels
from mpcd_models.planners import linear, milp
from mpcd_models.planners.linear.rounding import rounded
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.planners.memory import Memory
from mpcd_models.problem import Deadline, Plan, Problem


def plan(problem: Problem, deadline: Deadline, memory: Memory | None = None) -> Plan:
    return milp.plan(finely(problem), deadline, memory, partial(rounded_lp, "lp"))


def finely(problem: Problem) -> Problem:
    """The paper's pumps run for any share of a step."""
    return replace(problem, effort=replace(problem.effort, fine=True))


def rounded_lp(
    label: str, posed: LinearProblem, models: KeptModels, deadline: Deadline
) -> linear.Solution:
    relaxation = linear.relaxed(posed, models, deadline)
    return linear.Solution.of(posed, rounded(posed, relaxation, deadline), label, relaxation.bound)
