"""The Pyomo model, built from named families of constraints."""

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.tables.charges import add_hinges
from mpcd_models.planners.tables.choices import Choice
from mpcd_models.planners.tables.hinges import Hinges
from mpcd_models.planners.tables.limits import Limits
from mpcd_models.planners.tables.states import add_run_times, add_starts, add_states
from mpcd_models.planners.tables.tanks import (
    add_end_targets,
    add_tank_balance,
    add_tank_limits,
    add_tank_marks,
)
from mpcd_models.problem import Problem
from mpcd_models.profile import Ints


def build(
    problem: Problem, groups: list[Choice], limits: Limits, hinges: Hinges
) -> pyo.ConcreteModel:
    """Each family adds its variables and constraints, and returns its part of the objective."""
    model = pyo.ConcreteModel()
    energy = add_states(model, problem, groups)
    add_tank_balance(model, problem, groups)
    start_costs, excess_starts = add_starts(model, problem, groups, limits)
    charges, broken_rules = add_hinges(model, hinges)
    model.cost = pyo.Expression(expr=energy + start_costs + charges)
    penalties = (
        add_tank_limits(model, problem, limits)
        + add_end_targets(model, problem, limits)
        + add_tank_marks(model, problem, limits)
        + broken_rules
        + add_run_times(model, problem, groups, limits)
        + excess_starts
    )
    model.objective = pyo.Objective(expr=model.cost + penalties)
    return model


def set_states(model: pyo.ConcreteModel, states: Ints) -> None:
    for (t, g, s), chosen in model.chosen.items():
        chosen.value = int(states[t, g] == s)


def get_states(model: pyo.ConcreteModel, steps: int, groups: int) -> Ints:
    states = np.zeros((steps, groups), dtype=int)
    for (t, g, s), chosen in model.chosen.items():
        if chosen.value > 0.5:
            states[t, g] = s
    return states
