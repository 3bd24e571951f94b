"""The progressive mixed-integer method, with which McCormick and Powell 2004 compare annealing.

The LP is made whole window by window, while the slots further on stay continuous. The paper gives
only the method's name and that it starts from the LP. The windows are chosen here.
"""

from math import ceil

import pyomo.core as pyo

from mpcd_models.formulation.kept import KeptModels
from mpcd_models.planners import linear, milp
from mpcd_models.planners.linear.integer import IntegerModel
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.papers import too_large as objection
from mpcd_models.problem import Deadline, OutOfTime, Plan, Problem

__all__ = ["objection", "plan"]

WINDOW, STRIDE = 12, 8
"""So many slots are whole in one solve, and the first so many are then fixed."""
NODES = 200
"""Of branch and bound, for one window."""
GAP, EARLY_GAP = 0.004, 0.02
"""What all windows together may give away, as a share of the relaxation's cost."""
RESERVE_S = 0.2
"""HiGHS looks at the clock only now and then."""


def plan(problem: Problem, deadline: Deadline, memory: Memory | None = None) -> Plan:
    return milp.plan(problem, deadline, memory, _by_windows)


def _by_windows(posed: LinearProblem, models: KeptModels, deadline: Deadline) -> linear.Solution:
    relaxation, effort = linear.relaxed(posed, models, deadline), posed.horizon.problem.effort
    model = IntegerModel(posed)
    solver, by_slot = model.solver, model.by_slot
    windows = max(ceil((len(by_slot) - WINDOW) / STRIDE), 0) + 1
    gap = (EARLY_GAP if effort.stop_early else GAP) * abs(relaxation.cost) / windows
    # EPANET has yet to run a model's plan, and to correct it.
    spared_s = RESERVE_S if posed.plant.exact or effort.iterations else deadline() * 2 / 3
    for i in range(windows):
        window = [x for slot in by_slot[i * STRIDE :][:WINDOW] for x in slot]
        for variable in window:
            variable.domain = pyo.Integers
        fixed = [x for slot in by_slot[: i * STRIDE][-STRIDE:] for x in slot]
        for variable in fixed:
            variable.bounds = round(variable.value), round(variable.value)
        solver.update(fixed + window)
        # A window that the clock stopped would not repeat.
        share = 1 if effort.iterations else min(2 / (windows - i + 1.5), 0.8)
        tries_s = (deadline() - spared_s) * share, deadline() * (1 - share) / 2
        if not any(solver.solve(s, gap=gap, nodes=NODES) for s in tries_s):
            raise OutOfTime
    return linear.Solution.of(posed, model.result(relaxation), "progressive", relaxation.bound)
