"""The integer part of the network model: counting and limiting the pumps' starts."""

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Expression
from mpcd_models.planners.network.groups import Group, State
from mpcd_models.planners.network.linearise import Step
from mpcd_models.planners.network.trials import Trials


def add_starts(
    model: pyo.ConcreteModel, trials: Trials, groups: list[Group], steps: list[Step]
) -> Expression:
    """start[t] >= running[t] - running[t-1] and sum start <= allowed + excess, for each kind.

    A binary b[t,g,s] picks the state at the step's end, and
    u[t,g,s] <= b[t-1,g,s] + b[t,g,s]: one switch a step, at any moment of it.
    """
    problem, penalties, costs = trials.problem, trials.penalties, []
    model.ending, model.ending_by_step = pyo.VarList(domain=pyo.Binary), []
    for g, group in enumerate(groups):
        tables = [step.tables[g] for step in steps]
        shares = [
            dict(zip(tb.states, u[g], strict=True)) for tb, u in zip(tables, model.u, strict=True)
        ]
        marks = _boundary_states(model, shares)
        for i, kind in enumerate(group.kinds):
            if kind[0] >= len(problem.plant.pumps):
                continue
            running = [
                pyo.quicksum(counts[i] * b for (counts, _), b in mark.items() if counts[i])
                for mark in marks
            ]
            first = int(trials.was_on[list(kind)].sum()) if problem.past else running[-1]
            starts = [model.slack.add() for _ in running]
            for start, now, before in zip(starts, running, [first, *running], strict=False):
                model.rows.add(start - now + before >= 0)
            costs.append(penalties.start_costs[kind[0]] * pyo.quicksum(starts))
            allowed = trials.starts_allowed(kind, np.r_[0, problem.edges_s[:-1]])
            if np.isfinite(allowed).all():
                excess = model.slack.add()
                costs.append(penalties.start_breach * excess)
                for t in np.flatnonzero(np.diff(allowed, append=np.inf)):
                    model.rows.add(pyo.quicksum(starts[: t + 1]) - excess <= allowed[t])
    return pyo.quicksum(costs)


def _boundary_states(
    model: pyo.ConcreteModel, shares: list[dict[State, Expression]]
) -> list[dict[State, Expression]]:
    """A binary for each combination at each edge of a step. A change of speed is no switch."""
    marks = []
    for t in range(len(shares) + 1):
        around = {(counts, 1.0) for share in shares[max(t - 1, 0) : t + 1] for counts, _ in share}
        marks.append({state: model.ending.add() for state in sorted(around)})
        model.ending_by_step += [(max(t - 1, 0), binary) for binary in marks[-1].values()]
        model.rows.add(pyo.quicksum(marks[-1].values()) == 1)
    for t, share in enumerate(shares):
        for state in marks[t].keys() | marks[t + 1].keys():
            used = [u for (counts, _), u in share.items() if counts == state[0]]
            if used:
                model.rows.add(pyo.quicksum(used) <= marks[t][state] + marks[t + 1][state])
    return marks
