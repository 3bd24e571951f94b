"""The Pyomo model on a linearised network.

u[t,g,s] is the share of step t that group g spends in state s, and d[t,k] the volume of tank k at
the end of step t above that in the simulated run, whose shares were u0. Writing the model in
differences cancels whatever error the linearisation has at that run.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Expression, Solver
from mpcd_models.planners.network.charges import add_power, add_tallies
from mpcd_models.planners.network.groups import Group
from mpcd_models.planners.network.linearise import Step
from mpcd_models.planners.network.starts import add_starts
from mpcd_models.planners.network.trials import OutOfTime, Trial, Trials
from mpcd_models.profile import HOUR_S, Bools, Floats

NEGLIGIBLE = 1e-5
"""Share of a tank's band."""
HEADROOM_KEPT = 0.01
SWING = 0.05
"""A peak inside a step costs this share of the penalty, since the order may well avoid it."""


@dataclass(frozen=True)
class Trust:
    """How far from the simulated run the linear model is believed."""

    levels: float
    """Share of each tank's band."""
    reluctance: float
    """Price of changing a group's state for a step, as a share of what a group's step costs."""


@dataclass(frozen=True)
class Relaxed:
    """A solution without integers."""

    shares: list[list[Floats]]
    """[step][group][state]"""
    volume_m3: Floats
    """[edge of a step, tank]"""
    water_value: Floats
    """[step, tank]: what one more m3 at the step's end would save."""
    peaks_kw: list[float]


def build(
    trials: Trials,
    groups: list[Group],
    steps: list[Step],
    base: Trial,
    trust: Trust,
    starts: bool,
    peaks_kw: list[float],
) -> pyo.ConcreteModel:
    """Shares of a step are continuous, so only peaks and counting `starts` call for integers."""
    model = pyo.ConcreteModel()
    model.rows = pyo.ConstraintList()
    model.slack = pyo.VarList(domain=pyo.NonNegativeReals)
    model.rung = pyo.VarList(domain=pyo.Binary)
    model.broken = []
    objective = add_shares(model, trials, steps, trust)
    objective += add_rejections(model, trials, steps, base, trust)
    objective += add_tank_balance(model, trials, steps)
    objective += add_tank_limits(model, trials, steps, base)
    objective += add_service_limits(model, trials, steps)
    objective += add_power(model, trials, steps, peaks_kw)
    objective += add_tallies(model, trials, steps, base)
    objective += add_timed_limits(model, trials, base)
    objective += add_tank_flows(model, trials, base)
    if starts:
        objective += add_starts(model, trials, groups, steps)
    # In hundredths of a typical cost, which suits the solver's tolerances in any currency.
    model.objective = pyo.Objective(expr=objective * (100 / trials.penalties.typical_cost))
    return model


def _dot(factors: Floats, variables: Iterable[Expression], least: float = 0.0) -> Expression:
    terms = zip(factors.tolist(), variables, strict=True)
    return pyo.quicksum(factor * variable for factor, variable in terms if abs(factor) > least)


def _surplus_before(model: pyo.ConcreteModel, t: int, k: int) -> Expression:
    return model.d[t - 1][k] if t else 0


def add_shares(
    model: pyo.ConcreteModel, trials: Trials, steps: list[Step], trust: Trust
) -> Expression:
    """sum_s u[t,g,s] = 1. Returns the states' costs, and a reluctance to leave those in use."""
    model.share = pyo.VarList(domain=pyo.UnitInterval)
    model.u = [
        [[model.share.add() for _ in table.states] for table in step.tables] for step in steps
    ]
    cells = len(steps) * len(steps[0].tables)
    reluctance = trust.reluctance * trials.penalties.typical_cost / cells
    costs = []
    for t, step in enumerate(steps):
        for table, u in zip(step.tables, model.u[t], strict=True):
            model.rows.add(pyo.quicksum(u) == 1)
            costs.append(_dot(table.cost + table.penalty, u))
            for s in np.flatnonzero(table.shares) if reluctance else ():
                left = model.slack.add()
                model.rows.add(u[s] + left >= table.shares[s])
                costs.append(reluctance * left)
    return pyo.quicksum(costs)


def add_rejections(
    model: pyo.ConcreteModel, trials: Trials, steps: list[Step], base: Trial, trust: Trust
) -> Expression:
    """z[t,k] is the water that a full tank turns away: d[t,k] >= -reach (1 - z[t,k] / most).

    Without that row, which says that only a tank near its top does so, z would be a free throttle.
    """
    plant, penalties, costs = trials.problem.plant, trials.penalties, []
    band_m3 = plant.band_m3
    model.surplus = pyo.VarList()
    model.d = [[model.surplus.add() for _ in plant.tanks] for _ in steps]
    model.z = [{k: model.slack.add() for k in step.rejections} for step in steps]
    # A tank that has run far below its floor must be able to come all the way back.
    sunk_m3 = np.maximum(plant.min_m3 - base.run.volume_m3.min(axis=0), 0)
    reaches_m3 = trust.levels * band_m3 + sunk_m3
    for step, d, z in zip(steps, model.d, model.z, strict=True):
        for surplus, reach_m3 in zip(d, reaches_m3.tolist(), strict=True):
            surplus.bounds = -reach_m3, reach_m3
        for k, rejection in step.rejections.items():
            allowed = rejection.harmless and np.isinf(penalties.high_m3[k])
            most_m3 = 1.3 * rejection.simulated_m3 + 0.03 * band_m3[k]
            model.rows.add(d[k] + d[k].lb / most_m3 * z[k] >= d[k].lb)
            z[k].setub(most_m3)
            costs.append((rejection.cost + penalties.per_m3[k] * (1e-3 if allowed else 1)) * z[k])
    return pyo.quicksum(costs)


def add_tank_balance(model: pyo.ConcreteModel, trials: Trials, steps: list[Step]) -> Expression:
    """d[t] = carry[t] (d[t-1] + sum stored (u - u0)) + sum_k rejected_effect[k] (z[t,k] - z0[t,k])

    Returns the cost of pumping against higher levels.
    """
    plant = trials.problem.plant
    band_m3 = plant.band_m3
    model.balance = pyo.Constraint(pyo.Any)
    costs, nothing = [], [0.0] * len(band_m3)
    for t, step in enumerate(steps):
        before = model.d[t - 1] if t else nothing
        halfway = (step.carry + np.eye(len(band_m3))) / 2
        effects = np.vstack(
            [table.stored_m3 @ halfway.T for table in step.tables]
            + [rejection.stored_m3 for rejection in step.rejections.values()]
        )
        turned = list(model.z[t].values())
        amounts = [share for u in model.u[t] for share in u] + turned
        simulated = np.concatenate(
            [table.shares for table in step.tables]
            + [[rejection.simulated_m3] for rejection in step.rejections.values()]
        )
        sizes = np.r_[np.ones(len(amounts) - len(turned)), band_m3[list(step.rejections)]]
        effects[np.abs(effects) * sizes[:, None] < NEGLIGIBLE * band_m3] = 0
        for k, surplus in enumerate(model.d[t]):
            change = _dot(step.carry[k], before, 1e-4) + _dot(effects[:, k], amounts)
            model.balance[t, k] = surplus - change == -float(simulated @ effects[:, k])
        costs += [_dot(step.level_cost / 2, before), _dot(step.level_cost / 2, model.d[t])]
    return pyo.quicksum(costs)


def add_tank_limits(
    model: pyo.ConcreteModel, trials: Trials, steps: list[Step], base: Trial
) -> Expression:
    """low <= V[t] + d[t] <= high at a penalty, for the limits, the margin and the end target.

    A tank peaks inside a step in which its pumps switch. The limits hold there too, in whichever
    order the states come: V[t-1] + d[t-1] + sum_s max(change[s], 0) u[t,g,s] <= high, and so on.
    """
    problem, penalties, costs = trials.problem, trials.penalties, []
    volume_m3 = base.run.volume_at(problem.edges_s)
    top_m3 = np.minimum(penalties.high_m3, problem.plant.max_m3)
    limits = [(1, penalties.low_m3, penalties.per_m3), (-1, top_m3, penalties.per_m3)]
    if problem.margin_m3.any():
        limits.append((1, penalties.careful_m3, penalties.per_margin_m3))
        limits.append((-1, penalties.high_careful_m3, penalties.per_margin_m3))
    model.outside = [[] for _ in problem.plant.tanks]

    def keep(k: int, change: Expression, need: float, penalty: float) -> None:
        model.outside[k].append(outside := model.slack.add())
        model.rows.add(change + outside >= need)
        costs.append(penalty * outside)

    for t, step in enumerate(steps):
        swings = step.swings if problem.rules.grid_s < problem.step_hours[t] * HOUR_S else {}
        for (k, surplus), (sign, limit_m3, penalty) in product(enumerate(model.d[t]), limits):
            before_m3, after_m3 = sign * (limit_m3[k] - volume_m3[t : t + 2, k])
            # A limit that the trust region cannot reach needs no row.
            if after_m3 > surplus.lb:
                keep(k, sign * surplus, after_m3, penalty[k])
            if not (swing := swings.get(k)):
                continue
            worst_m3 = np.minimum(sign * swing.change_m3, 0)
            if before_m3 - worst_m3.min() > surplus.lb:
                peak = _dot(worst_m3, model.u[t][swing.group]) + sign * _surplus_before(model, t, k)
                turned = model.z[t].get(k, 0) if sign < 0 else 0
                keep(k, peak + turned, before_m3, SWING * penalty[k])
    for k, short_m3 in enumerate(penalties.end_m3 - volume_m3[-1]):
        if np.isfinite(short_m3):
            keep(k, model.d[-1][k], short_m3, penalties.per_end_m3[k])
    return pyo.quicksum(costs)


def add_timed_limits(model: pyo.ConcreteModel, trials: Trials, base: Trial) -> Expression:
    """room + sign d + outside >= 0 while a limit holds, with d taken as straight within a step."""
    edges_s, costs = trials.problem.edges_s, []
    for level in trials.penalties.terms.levels:
        k, seconds = level.tank, level.seconds(edges_s)
        seconds = seconds[seconds > 0]
        for second, room_m3 in zip(seconds, level.room_m3(base.run, seconds), strict=True):
            t = int(np.searchsorted(edges_s, second)) - 1
            share = float((second - edges_s[t]) / (edges_s[t + 1] - edges_s[t]))
            surplus = (1 - share) * _surplus_before(model, t, k) + share * model.d[t][k]
            outside = model.slack.add()
            model.rows.add(level.sign * surplus + outside >= -room_m3)
            costs.append(trials.penalties.per_level_m3(level) * outside)
            if not level.is_margin:
                model.broken.append(outside)
    return pyo.quicksum(costs)


def add_tank_flows(model: pyo.ConcreteModel, trials: Trials, base: Trial) -> Expression:
    """gained - lost = V[t] + d[t] - V[t-1] - d[t-1], both at the tank's flow weight."""
    weights, costs = trials.problem.plant.flow_weights, []
    model.tank_flow = pyo.Constraint(pyo.Any)
    changes_m3 = np.diff(base.run.volume_at(trials.problem.edges_s), axis=0)
    for k in np.flatnonzero(weights).tolist():
        for t, change_m3 in enumerate(changes_m3[:, k].tolist()):
            gained, lost = model.slack.add(), model.slack.add()
            before = _surplus_before(model, t, k)
            model.tank_flow[t, k] = gained - lost - model.d[t][k] + before == change_m3
            costs.append(weights[k] * (gained + lost))
    return pyo.quicksum(costs)


def add_service_limits(model: pyo.ConcreteModel, trials: Trials, steps: list[Step]) -> Expression:
    """headroom + slopes d + lack >= 0 for critical pressures and sources, in the worst state."""
    costs = []
    for t, step in enumerate(steps):
        lack = model.slack.add()
        costs.append(trials.penalties.per_service_hour * trials.problem.step_hours[t] * lack)
        for n, slopes in enumerate(step.headroom_slopes):
            states = sum(table.headroom[table.shares > 0, n].min() for table in step.tables)
            for edge in (0, 1):
                levels = _dot(slopes, model.d[t - 1 + edge], 1e-7) if t + edge else 0
                model.rows.add(states + levels + lack >= HEADROOM_KEPT - step.headroom[edge, n])
    return pyo.quicksum(costs)


def breached_tanks(model: pyo.ConcreteModel) -> Bools:
    """By the last limit of each, which is its end target if it has one."""
    return np.array([bool(outside) and outside[-1].value > 1e-3 for outside in model.outside])


def breaks_rules(model: pyo.ConcreteModel) -> bool:
    return any(excess.value > 1e-3 for excess in model.broken)


def solved_peaks_kw(model: pyo.ConcreteModel) -> list[float]:
    return [peak_kw.value for peak_kw in model.peak_kw]


def solved_shares(model: pyo.ConcreteModel) -> list[list[Floats]]:
    return [[np.array([share.value for share in u]) for u in step] for step in model.u]


def solved_volume_m3(model: pyo.ConcreteModel, trials: Trials, base: Trial) -> Floats:
    """[edge of a step, tank]"""
    volume_m3 = base.run.volume_at(trials.problem.edges_s)
    volume_m3[1:] += [[surplus.value for surplus in step] for step in model.d]
    return volume_m3


def solved_relaxation(solver: Solver, trials: Trials, base: Trial) -> Relaxed:
    model = solver.model
    volume_m3 = solved_volume_m3(model, trials, base)
    shares, peaks_kw = solved_shares(model), solved_peaks_kw(model)
    # Only a model without integers has duals.
    if len(model.rung) and not solver.solve(trials.solver_s(), relaxed=True):
        raise OutOfTime
    duals = np.reshape(list(solver.duals(model.balance).values()), volume_m3[1:].shape)
    # Water that is in the tank already has paid its flow weight.
    for index, dual in solver.duals(model.tank_flow).items():
        duals[index] -= dual
    return Relaxed(shares, volume_m3, -duals * trials.penalties.typical_cost / 100, peaks_kw)
