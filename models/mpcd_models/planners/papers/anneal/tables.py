"""Annealing a site's tables of states, with the default planner's charges and penalties."""

from dataclasses import replace

import numpy as np

from mpcd_models.planners import level_control
from mpcd_models.planners.papers.anneal.cooling import WORTHWHILE, anneal
from mpcd_models.planners.papers.anneal.model import Model, Part, Signals, blocks_of, slice_edges_s
from mpcd_models.planners.papers.anneal.pace import Pace
from mpcd_models.planners.papers.anneal.rows import Kinds, Rows, counted, running_before
from mpcd_models.planners.papers.anneal.walk import Walk
from mpcd_models.planners.tables.choices import Choice, choices, to_schedule
from mpcd_models.planners.tables.hinges import NO_PEAK, Hinges, hinges
from mpcd_models.planners.tables.limits import Limits, limits
from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats, Ints, Profile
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
        if pace.left() <= until or ((kept or settled) if problem.past else (kept and settled)):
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
        # Flow weights, a source's least flow and its changes go by whole steps, not by slices.
        tanks = tuple(replace(tank, flow_weight=0) for tank in problem.plant.tanks)
        stepped = replace(problem, plant=replace(problem.plant, tanks=tanks))
        sources = [replace(s, min_flow_m3h=0, max_change_m3h=np.inf) for s in problem.plant.sources]
        plant = replace(stepped.plant, sources=tuple(sources))
        self._sliced = sliced = replace(problem, plant=plant, edges_s=edges_s)
        self._groups = groups = choices(sliced)
        soft = limits(replace(problem, edges_s=edges_s), groups)
        bends = hinges(sliced, groups, soft)
        firsts = np.cumsum([0, *(len(group.running) for group in groups)])
        self._running = np.zeros((firsts[-1], len(plant.pumps)))
        for first, group in zip(firsts, groups, strict=False):
            self._running[first : first + len(group.running), group.pumps] = group.running
        kinds = counted(problem, np.c_[: len(plant.pumps)].tolist())
        signals = Signals(len(plant.tanks), bends.totals[0].shape[1], len(kinds))

        rows = Rows(problem, edges_s, signals)
        _add_tanks(rows, sliced, soft)
        _add_hinges(rows, bends, signals.gauge.start)
        if plant.sources != problem.plant.sources:
            _add_means(rows, problem, edges_s, hinges(stepped, groups, soft), signals.gauge.start)
        rows.add_starts(kinds, soft.start_penalty)
        rows.add_run_times(kinds, soft.time_penalty)
        self.model = Model(
            edges_s,
            blocks_of(problem, edges_s),
            firsts,
            np.hstack([_allowed(sliced, group) for group in groups]),
            signals,
            self._effects(signals, bends, kinds),
            self._offset(signals),
            rows.charges(),
            running_before(problem, kinds),
        )

    def _effects(self, signals: Signals, bends: Hinges, kinds: Kinds) -> Floats:
        groups, hours = self._groups, self._sliced.step_hours
        effects = np.zeros((len(hours), len(self._running), signals.count))
        effects[..., Part.COST] = np.hstack([group.cost for group in groups])
        tank_m3h = np.vstack([group.tank_m3h for group in groups])
        effects[..., signals.volume] = hours[:, None, None] * tank_m3h
        effects[..., signals.gauge] = np.vstack(bends.totals)
        effects[..., signals.running] = self._running[:, [kind[0] for kind in kinds]]
        return effects

    def _offset(self, signals: Signals) -> Floats:
        offset = np.zeros((len(self._sliced.step_hours), signals.count))
        offset[:, signals.volume] = -self._sliced.step_demand_m3
        offset[0, signals.volume] += self._sliced.initial_m3
        return offset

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


def _allowed(problem: Problem, group: Choice) -> Bools:
    """Nothing switches at second 0 unless that is on the grid."""
    allowed = group.allowed.copy()
    if group.state_before is not None and not problem.on_grid(problem.edges_s)[0]:
        allowed[0] = np.arange(len(group.running)) == group.state_before
    return allowed


def _add_tanks(rows: Rows, problem: Problem, soft: Limits) -> None:
    for band in soft.bands:
        rows.add_band(1, band.low_m3, band.low_penalty)
        rows.add_band(-1, band.high_m3, band.high_penalty)
    edges_s = problem.edges_s
    for mark in soft.marks:
        second = np.interp(mark.step + mark.share, np.arange(len(edges_s)), edges_s)
        seconds = np.array([round(second)])
        rows.add_level(Part.LEVELS, mark.penalty, mark.tank, mark.sign, mark.volume_m3, seconds)
    rows.add_end_targets(problem.end_m3, soft.end_penalty)
    rows.add_flow_weights()


def _add_hinges(rows: Rows, bends: Hinges, first_gauge: int) -> None:
    for row in (row for row in bends.rows if row.peak == NO_PEAK):
        term = row.steps, first_gauge + row.total, row.weights
        rows.add(Part.COST if row.billed else Part.RULES, row.price, row.bound, term)
    for own in map(bends.of_peak, range(bends.peaks)):
        shares = np.zeros((len(own), len(rows.slices)))
        for share, row in zip(shares, own, strict=True):
            share[row.steps] = row.weights
        rows.add_peak(first_gauge + own[0].total, shares, own[0].bound, own[0].price)


def _add_means(
    rows: Rows, problem: Problem, edges_s: Ints, bends: Hinges, first_gauge: int
) -> None:
    """The rules as they hold for the mean of each whole step."""
    step = np.searchsorted(problem.edges_s, edges_s[:-1], "right") - 1
    shares = np.diff(edges_s) / np.diff(problem.edges_s)[step]
    for row in (row for row in bends.rows if not row.billed):
        weights = np.bincount(row.steps, row.weights, len(problem.step_hours))[step] * shares
        rows.add(
            Part.RULES, row.price, row.bound, (rows.slices.T, first_gauge + row.total, weights)
        )
