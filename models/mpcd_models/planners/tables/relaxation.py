"""The LP relaxation: a bound on the cost, and prices for water that guide the rounding."""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Solver
from mpcd_models.planners.tables.choices import Choice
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
    end_value: Floats
    """By tank: what one m3 less of its end target would save."""
    hinge_value: Floats
    """By hinge: what one more unit of its bound would save."""
    peak_kw: Floats
    """By peak, above what is free."""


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

    water_value = np.zeros((steps, len(problem.plant.tanks)))
    hinge_value = np.zeros(len(model.hinge))
    for values, constraint in ((water_value, model.balance), (hinge_value, model.hinge)):
        for index, dual in solver.duals(constraint).items():
            values[index] = -dual
    return Relaxation(
        bound=solution.bound,
        cost=pyo.value(model.cost),
        volume_m3=np.array([v.value for v in model.volume_m3.values()]).reshape(steps, -1),
        tank_m3h=tank_m3h,
        water_value=water_value,
        end_value=np.array(list(solver.duals(model.end_target).values())),
        hinge_value=hinge_value,
        peak_kw=np.array([peak.value for peak in model.peak_kw.values()]),
    )
