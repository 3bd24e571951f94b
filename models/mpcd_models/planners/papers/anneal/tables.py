"""Annealing a site's tables of states, with the default planner's charges and penalties."""

from dataclasses import replace

import numpy as np

from mpcd_models.planners import level_control
from mpcd_models.planners.linear.horizon import Horizon
from mpcd_models.planners.papers.anneal.cooling import WORTHWHILE, anneal
from mpcd_models.planners.papers.anneal.model import LinearModel, Part, slice_edges_s
from mpcd_models.planners.papers.anneal.pace import Pace
from mpcd_models.planners.papers.anneal.rows import Rows
from mpcd_models.planners.papers.anneal.walk import Walk
from mpcd_models.planners.tables.plant import table_penalties
from mpcd_models.planners.tables.states import StateTable, state_tables, to_schedule
from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Ints, Profile
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.schedule import Schedule

EFFORTS = (1, 2, 4, 8)
"""Annealing is repeated, more slowly, while that gains something or a limit is broken."""


def best_schedule(problem: Problem, pace: Pace) -> Schedule:
    whole_s, quarters_s = slice_edges_s(problem, 1), slice_edges_s(problem, 4)
    finer = len(quarters_s) > len(whole_s)
    before_s, tables = pace.deadline(), Tables(problem, whole_s)
    making_s = before_s - pace.deadline()
    walk = Walk(tables.model, tables.states_of(_start(problem)), pace)
    until = pace.after(0.8 if finer else 1)
    for effort in EFFORTS:
        before = walk.merit
        anneal(walk, pace.after(0.7, until) if effort == 1 else until, effort)
        enough = WORTHWHILE * abs(walk.best_parts[Part.COST])
        kept = walk.best_parts[1:].sum() <= 1e-3 * enough
        settled = before - walk.merit <= enough
        if pace.left() <= until or (
            (kept or settled) if problem.effort.stop_early else (kept and settled)
        ):
            break
    schedule = tables.schedule(walk.best)
    # Making a model cannot be interrupted, and that of the quarters takes several times as long.
    if not finer or not pace.left() or pace.deadline() < 8 * making_s:
        return schedule
    tables = Tables(problem, quarters_s)
    walk = Walk(tables.model, tables.states_of(schedule), pace)
    walk.descend(0)
    return tables.schedule(walk.best)


def _start(problem: Problem) -> Schedule:
    """The last plan as far as it goes, and else level control."""
    level = level_control.plan(problem).schedule
    if not (previous := problem.previous):
        return level
    edges_s = np.union1d(
        level.settings.edges_s, previous.settings.edges_s.clip(0, level.duration_s)
    )
    known = previous.settings.at(edges_s[:-1])[:, list(map(previous.links.index, level.links))]
    settings = np.where(
        edges_s[:-1, None] < previous.duration_s, known, level.settings.at(edges_s[:-1])
    )
    return Schedule.from_steps(level.links, edges_s, settings)


class Tables:
    """The model of a problem on slices with these edges."""

    def __init__(self, problem: Problem, edges_s: Ints) -> None:
        limits, plant = limits_of(problem), problem.plant
        self._sliced = sliced = replace(problem, edges_s=edges_s)
        self._groups = groups = state_tables(sliced)
        firsts = np.cumsum([0, *(len(group.running) for group in groups)])
        self._running = np.zeros((firsts[-1], len(plant.pumps)))
        for first, group in zip(firsts, groups, strict=False):
            self._running[first : first + len(group.running), group.pumps] = group.running
        gauges = [q for q in dict.fromkeys(x.quantity for x in limits) if q.series != "volume_m3"]
        rows = Rows(problem, edges_s, gauges, np.c_[: len(plant.pumps)].tolist())
        prices, signals = table_penalties(Horizon(problem, limits), groups), rows.signals
        for limit in limits:
            rows.add_constraint(limit.constraint(problem, edges_s), prices.of(limit))
        rows.add_switching(prices.refused)

        effects = np.zeros((len(edges_s) - 1, len(self._running), signals.count))
        effects[..., Part.COST] = np.hstack([group.cost for group in groups])
        tank_m3h = np.vstack([group.tank_m3h for group in groups])
        effects[..., signals.volume] = sliced.step_hours[:, None, None] * tank_m3h
        for signal, quantity in enumerate(gauges, signals.gauge.start):
            effects[..., signal] = np.concatenate([quantity.of(group) for group in groups])
        effects[..., signals.running] = self._running[:, [kind[0] for kind in rows.kinds]]
        offset = np.zeros((len(effects), signals.count))
        offset[:, signals.volume] = -sliced.step_demand_m3
        offset[0, signals.volume] += sliced.initial_m3
        blocks = np.union1d(np.flatnonzero(problem.on_grid(edges_s)), [0, len(edges_s) - 1])
        allowed = np.hstack([_allowed(sliced, group) for group in groups])
        self.model = LinearModel(
            edges_s,
            blocks,
            firsts,
            allowed,
            signals,
            effects,
            offset,
            rows.charges(),
            rows.running_before,
        )

    def states_of(self, schedule: Schedule) -> Ints:
        """Those that come nearest to the hours for which it has run each pump so far."""
        model, hours, pumps = self.model, self._sliced.step_hours, self._sliced.plant.pumps
        on = schedule.settings.values[:, list(map(schedule.links.index, pumps))] > 0
        shares = Profile(schedule.settings.edges_s, 1.0 * on).mean_over(model.edges_s)
        run_h = np.cumsum(shares * hours[:, None], axis=0)
        wanted, done_h = np.zeros_like(shares), np.zeros(len(pumps))
        for t, own in enumerate(shares):
            partly = (own > 1e-9) & (own < 1 - 1e-9)
            wanted[t] = np.where(partly, run_h[t] - done_h > hours[t] / 2, np.rint(own))
            done_h += wanted[t] * hours[t]
        return model.nearest((1 - 2 * wanted) @ self._running.T)

    def schedule(self, states: Ints) -> Schedule:
        return to_schedule(self._sliced, self._groups, states - self.model.firsts[:-1])


def _allowed(problem: Problem, group: StateTable) -> Bools:
    """Nothing switches at second 0 unless that is on the grid."""
    allowed = group.allowed.copy()
    if group.state_before is not None and not problem.on_grid(problem.edges_s)[0]:
        allowed[0] = np.arange(len(group.running)) == group.state_before
    return allowed
