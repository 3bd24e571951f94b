"""The LP relaxation: a bound on the cost, and prices for water that guide the rounding."""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Solver
from mpcd_models.planners.milp.choices import Choice
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats


@dataclass(frozen=True)
class Relaxation:
    bound: float
    """Cost and penalties."""
    cost: float
    volume_m3: Floats
    """[step, tank], at the end of the step."""
    tank_m3h: Floats
    """[step, group, tank]"""
    water_value: Floats
    """[step, tank]: what one more m3 would save."""
    source_value: Floats
    """[step, source]: what one more m3/h of its limit would save."""


def relax(
    problem: Problem, groups: list[Choice], solver: Solver, seconds: float
) -> Relaxation | None:
    """None if time ran out."""
    model, steps = solver.model, len(problem.step_hours)
    solution = solver.solve(seconds, relaxed=True)
    if solution is None or solution.bound is None:
        return None
    tank_m3h = np.zeros((steps, len(groups), len(problem.plant.tanks)))
    for (t, g, s), chosen in model.chosen.items():
        if chosen.value:
            tank_m3h[t, g] += chosen.value * groups[g].tank_m3h[s]

    def savings(constraint: pyo.Constraint, columns: int) -> Floats:
        values = np.zeros((steps, columns))
        for index, dual in solver.duals(constraint).items():
            values[index] = -dual
        return values

    return Relaxation(
        bound=solution.bound,
        cost=pyo.value(model.cost),
        volume_m3=np.array([v.value for v in model.volume_m3.values()]).reshape(steps, -1),
        tank_m3h=tank_m3h,
        water_value=savings(model.balance, len(problem.plant.tanks)),
        source_value=savings(model.source_limit, len(problem.plant.sources)),
    )
