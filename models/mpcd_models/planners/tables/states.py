"""Constraints on the pumps. x[t,g,s] is 1 where group g is in state s during step t."""

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Expression
from mpcd_models.planners.tables.choices import Choice
from mpcd_models.planners.tables.limits import Limits
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.rules.run_times import owed_s


def weighted(model: pyo.ConcreteModel, t: int, g: int, per_state: Floats) -> Expression:
    """sum_s per_state[s] x[t,g,s]"""
    terms = enumerate(per_state.tolist())
    return pyo.quicksum(value * model.chosen[t, g, s] for s, value in terms if value)


def _on(
    model: pyo.ConcreteModel, problem: Problem, g: int, group: Choice, p: int
) -> tuple[list[Expression], list[Expression]]:
    """on[t,p] and on[t-1,p] for each step t, where p counts the pumps of the group."""
    per_state = group.running[:, p].astype(float)
    on = [weighted(model, t, g, per_state) for t in range(len(problem.step_hours))]
    first = int(problem.running_before[group.pumps[p]]) if problem.past else on[-1]
    return on, [first, *on[:-1]]


def add_states(model: pyo.ConcreteModel, problem: Problem, groups: list[Choice]) -> Expression:
    """sum_s x[t,g,s] = 1, x[t] = x[t-1] off the switching grid, and x = 0 against a hold.

    Returns the energy cost.
    """
    steps = range(len(problem.step_hours))
    index = [(t, g, s) for t in steps for g, c in enumerate(groups) for s in range(len(c.running))]
    model.chosen = pyo.Var(index, domain=pyo.Binary)
    model.one_state = pyo.ConstraintList()
    model.unswitched = pyo.ConstraintList()
    may_switch = problem.on_grid(problem.edges_s)
    for g, group in enumerate(groups):
        states = range(len(group.running))
        for t, s in np.argwhere(~group.allowed).tolist():
            model.chosen[t, g, s].setub(0)
        for t in steps:
            model.one_state.add(pyo.quicksum(model.chosen[t, g, s] for s in states) == 1)
            for s in () if may_switch[t] else states:
                before = model.chosen[t - 1, g, s] if t else int(s == group.state_before)
                model.unswitched.add(model.chosen[t, g, s] == before)
    return pyo.quicksum(
        weighted(model, t, g, group.cost[t]) for g, group in enumerate(groups) for t in steps
    )


def add_starts(
    model: pyo.ConcreteModel, problem: Problem, groups: list[Choice], limits: Limits
) -> tuple[Expression, Expression]:
    """start[t,p] >= on[t,p] - on[t-1,p], and sum_{u<=t} start[u,p] <= allowed[t,p] + excess[p].

    Returns the cost of the starts and the penalty for the excess.
    """
    model.start = pyo.VarList(domain=pyo.NonNegativeReals)
    model.excess_starts = pyo.VarList(domain=pyo.NonNegativeReals)
    model.start_counted = pyo.ConstraintList()
    model.start_limit = pyo.ConstraintList()
    steps, cost = len(problem.step_hours), 0
    for g, group in enumerate(groups):
        for p, pump in enumerate(group.pumps if group.counts_starts else ()):
            starts = [model.start.add() for _ in range(steps)]
            for start, now, before in zip(starts, *_on(model, problem, g, group, p), strict=True):
                model.start_counted.add(start >= now - before)
            cost += group.start_cost * pyo.quicksum(starts)
            if problem.rules.max_starts is not None:
                allowed = problem.starts_allowed(problem.plant.pumps[pump], problem.edges_s[:-1])
                excess = model.excess_starts.add()
                for t in np.flatnonzero(np.diff(allowed, append=np.inf)):
                    model.start_limit.add(pyo.quicksum(starts[: t + 1]) <= allowed[t] + excess)
    return cost, limits.start_penalty * pyo.quicksum(model.excess_starts.values())


def add_run_times(
    model: pyo.ConcreteModel, problem: Problem, groups: list[Choice], limits: Limits
) -> Expression:
    """up[t,p] - down[t,p] = on[t,p] - on[t-1,p], and sum_u up[u,p] <= on[t,p] + early[t,p].

    The sum is over the steps u that begin less than the least run before t. Rests are alike.
    """
    model.switch = pyo.VarList(domain=pyo.NonNegativeReals)
    model.early = pyo.VarList(domain=pyo.NonNegativeReals)
    model.run_time = pyo.ConstraintList()
    plant, past, owed, seconds = problem.plant, problem.past, owed_s(problem), problem.edges_s[:-1]
    steps = range(len(seconds))
    for g, group in enumerate(groups):
        for p, pump in enumerate(group.pumps if group.timed else ()):
            on, was_on = _on(model, problem, g, group, p)
            ups, downs = ([model.switch.add() for _ in steps] for _ in range(2))
            for up, down, now, before in zip(ups, downs, on, was_on, strict=True):
                model.run_time.add(up - down - now + before == 0)
            for running, switches in enumerate((downs, ups)):
                for t in steps:
                    earlier_s = seconds[: t + 1] if past else seconds
                    ago_s = (seconds[t] - earlier_s) % problem.duration_s
                    recent = np.flatnonzero(ago_s < plant.min_down_up_s[running, pump])
                    owing = int(seconds[t] < owed[pump] and problem.running_before[pump] == running)
                    if owing or len(recent) > 1:
                        begun = owing + pyo.quicksum(switches[u] for u in recent)
                        kept = on[t] if running else 1 - on[t]
                        model.run_time.add(begun - kept - model.early.add() <= 0)
    return limits.time_penalty * pyo.quicksum(model.early.values())
