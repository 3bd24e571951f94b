"""Constraints on the tanks. V[t,k] is the volume of tank k at the end of step t."""

import pyomo.core as pyo

from mpcd_models.planners.highs import Expression
from mpcd_models.planners.tables.choices import Choice
from mpcd_models.planners.tables.limits import Limits
from mpcd_models.planners.tables.states import weighted
from mpcd_models.problem import Problem


def _before_m3(model: pyo.ConcreteModel, problem: Problem, t: int, k: int) -> Expression:
    return model.volume_m3[t - 1, k] if t else float(problem.initial_m3[k])


def add_tank_balance(model: pyo.ConcreteModel, problem: Problem, groups: list[Choice]) -> None:
    """V[t,k] = V[t-1,k] + hours[t] sum_{g,s} flow[g,s,k] x[t,g,s] - demand[t,k]"""
    tanks = range(len(problem.plant.tanks))
    index = [(t, k) for t in range(len(problem.step_hours)) for k in tanks]
    model.volume_m3 = pyo.Var(index)
    model.balance = pyo.Constraint(pyo.Any)
    linked = [[g for g, c in enumerate(groups) if c.tank_m3h[:, k].any()] for k in tanks]
    for t, k in index:
        hours = problem.step_hours[t]
        before = _before_m3(model, problem, t, k)
        inflow = sum(weighted(model, t, g, groups[g].tank_m3h[:, k] * hours) for g in linked[k])
        demand = float(problem.step_demand_m3[t, k])
        model.balance[t, k] = model.volume_m3[t, k] - before - inflow == -demand


def add_tank_limits(model: pyo.ConcreteModel, problem: Problem, limits: Limits) -> Expression:
    """low[k] <= V[t,k] + short[t,k] - over[t,k] <= high[k], for the limits and for the margin."""
    model.outside_m3 = pyo.VarList(domain=pyo.NonNegativeReals)
    model.in_band = pyo.ConstraintList()
    penalties = []
    for band in limits.bands:
        for (_, k), volume in model.volume_m3.items():
            short, over = model.outside_m3.add(), model.outside_m3.add()
            low, high = float(band.low_m3[k]), float(band.high_m3[k])
            model.in_band.add((low, volume + short - over, high))
            penalties += [band.low_penalty * short, band.high_penalty * over]
    return pyo.quicksum(penalties)


def add_tank_marks(model: pyo.ConcreteModel, problem: Problem, limits: Limits) -> Expression:
    """sign ((1 - share) V[t-1,k] + share V[t,k] - volume) + missed >= 0, for limits that vary"""
    model.missed_m3 = pyo.VarList(domain=pyo.NonNegativeReals)
    model.marked = pyo.ConstraintList()
    penalties = []
    for mark in limits.marks:
        t, k, missed = mark.step, mark.tank, model.missed_m3.add()
        before = _before_m3(model, problem, t, k)
        volume = (1 - mark.share) * before + mark.share * model.volume_m3[t, k]
        model.marked.add(mark.sign * (volume - mark.volume_m3) + missed >= 0)
        penalties.append(mark.penalty * missed)
    return pyo.quicksum(penalties)


def add_end_targets(model: pyo.ConcreteModel, problem: Problem, limits: Limits) -> Expression:
    """V[last,k] + shortfall[k] >= target[k]"""
    model.shortfall_m3 = pyo.VarList(domain=pyo.NonNegativeReals)
    model.end_target = pyo.ConstraintList()
    last = len(problem.step_hours) - 1
    for k, target in enumerate(problem.end_m3.tolist()):
        model.end_target.add(model.volume_m3[last, k] + model.shortfall_m3.add() >= target)
    return limits.end_penalty * pyo.quicksum(model.shortfall_m3.values())
