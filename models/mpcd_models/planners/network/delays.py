"""The LP that says how far to move each switch. It runs too often to go through Pyomo."""

from dataclasses import dataclass

import highspy
import numpy as np

from mpcd_models.planners.network.sensitivity import Sensitivity
from mpcd_models.planners.network.trials import Trial, Trials
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints

Row = tuple[Floats, float, float]
"""(slopes, need, penalty): slopes @ delays >= need, or else the penalty per unit."""
Rows = list[Row]

HARMLESS_TOP = 0.1
"""Filling a tank that may be full spoils only the linear model: this share of the penalty."""


@dataclass(frozen=True)
class Caution:
    """How far inside the limits to aim."""

    hours: float
    """What so long a delay of the switch with most effect would change..."""
    extra_m3: Floats
    """...and this, by tank."""
    only_if_broken: bool = False
    """A limit that is kept, however narrowly, is then no reason to move anything."""
    at_stops: bool = False
    """A top that is reached as a pump stops holds that switch back too, not only earlier ones."""

    def need(self, slopes: Floats, room: float, extra: float = 0.0) -> float:
        need = float(self.hours * np.abs(slopes).max() + extra - room)
        return min(need, 0) if self.only_if_broken and room >= 0 else need


def limit_rows(
    trials: Trials,
    top_m3: Floats,
    base: Trial,
    effect: Sensitivity,
    reach_h: Floats,
    caution: Caution,
) -> Rows:
    """For each limit that the switches could reach."""
    penalties, run, rows = trials.penalties, base.run, Rows()

    def keep(slopes: Floats, need: float, penalty: float) -> None:
        if slopes.any() and -need < np.abs(slopes) @ reach_h:
            rows.append((slopes, need, penalty))

    for k, volume_m3 in enumerate(run.volume_m3.T):
        slopes, dear, extra_m3 = effect.volume_m3[:, k], penalties.per_m3[k], caution.extra_m3[k]
        limits = [(1, penalties.low_m3[k], dear), (-1, penalties.high_m3[k], dear)]
        if trials.problem.margin_m3[k]:
            limits += [(1, penalties.careful_m3[k], penalties.per_margin_m3[k])]
            limits += [(-1, penalties.high_careful_m3[k], penalties.per_margin_m3[k])]
        for sign, limit_m3, penalty in limits:
            room_m3 = sign * (volume_m3 - limit_m3)
            for j in _tight_edges(room_m3, run.edges_s, effect.resting[:, k] & (sign < 0)):
                own = slopes[min(j + (caution.at_stops and sign < 0), len(slopes) - 1)]
                keep(sign * own, caution.need(own, room_m3[j], extra_m3), penalty)
        for j in _tight_edges(top_m3[k] - volume_m3, run.edges_s, effect.resting[:, k]):
            need = caution.need(slopes[j], max(top_m3[k] - volume_m3[j], 0))
            keep(-slopes[j], need, HARMLESS_TOP * dear)
        if np.isfinite(room_m3 := volume_m3[-1] - penalties.end_m3[k]):
            need = min(caution.need(slopes[-1], room_m3, extra_m3), top_m3[k] - volume_m3[-1])
            keep(slopes[-1], need, penalties.per_end_m3[k])
    for k, turned_m3, slopes, harmful, last in effect.fillings:
        if caution.at_stops and np.isfinite(penalties.high_m3[k]):
            slopes = slopes + effect.volume_m3[min(last + 1, len(run.hours)), k]
        if harmful or np.isfinite(penalties.high_m3[k]):
            keep(-slopes, caution.need(slopes, -turned_m3), penalties.per_m3[k])
        else:
            # Only so much can be taken away before the tank no longer fills at all.
            keep(slopes, -turned_m3, penalties.per_m3[k])
    for j, headroom, slopes in effect.headroom:
        penalty = penalties.per_service_hour * max(run.hours[j], 0.2)
        keep(slopes, caution.need(slopes, headroom), penalty)
    return rows


def rule_rows(
    trials: Trials, base: Trial, effect: Sensitivity, moments_s: Floats, caution: Caution
) -> Rows:
    """For tiers, sources, timed tank limits and flow weights. `moments_s` lie just to the side on
    which each switch may move, where that decides whether it counts."""
    penalties, terms, run, rows = trials.penalties, trials.penalties.terms, base.run, Rows()
    assert run.service
    if tallies := terms.tallies:
        readings = terms.readings(run.power_kw, run.source_m3h)
        rooms = tallies.most - tallies.of(run.edges_s, readings)
        weights = tallies.weights.mean_over(run.edges_s)
        change = effect.readings[0] - effect.readings[1]
        direct = tallies.weights.at(moments_s) * change[:, tallies.gauge]
        for n, price in enumerate(penalties.tally_prices.tolist()):
            slopes = direct[:, n] + weights[:, n] @ effect.drift[:, tallies.gauge[n]]
            need = caution.need(slopes, rooms[n]) if np.isnan(tallies.price[n]) else -rooms[n]
            rows.append((-slopes, need, price))
    for level in terms.levels:
        seconds = level.seconds(run.edges_s)
        room_m3, last = level.room_m3(run, seconds), len(seconds) - 1
        for i in {0, last, *_tight_edges(room_m3, seconds, np.zeros(last + 1, dtype=bool))}:
            j = min(int(np.searchsorted(run.edges_s, seconds[i], "right")), len(run.edges_s) - 1)
            slopes = effect.volume_m3[j, level.tank] * (moments_s < seconds[i])
            if 0 < i < last and (own := np.abs(moments_s - seconds[i]) < 1).any():
                # The turning point moves with its switch.
                slopes[own] = run.service.inflow_m3h[j - 2, level.tank] / own.sum()
            need = caution.need(slopes, room_m3[i])
            rows.append((level.sign * slopes, need, penalties.per_level_m3(level)))
    rows += _flow_rows(trials, base, effect, moments_s)
    return [row for row in rows if row[0].any()]


def _flow_rows(trials: Trials, base: Trial, effect: Sensitivity, moments_s: Floats) -> Rows:
    """What a tank gains in a step, and what it loses, each cost its flow weight."""
    weights, edges_s, rows = trials.problem.plant.flow_weights, trials.problem.edges_s, Rows()
    after = np.searchsorted(base.run.edges_s, edges_s, "right").clip(max=len(base.run.hours))
    for k in np.flatnonzero(weights):
        slopes = np.diff(effect.volume_m3[after, k] * (moments_s < edges_s[:, None]), axis=0)
        for own, change_m3 in zip(slopes, np.diff(base.run.volume_at(edges_s)[:, k]), strict=True):
            rows += [(sign * own, -sign * change_m3, weights[k]) for sign in (1, -1)]
    return rows


def _tight_edges(room: Floats, edges_s: Ints, exempt: Bools) -> list[int]:
    """Where the room is least for a while, and in each hour the worst place where there is none."""
    if not np.isfinite(room[0]):
        return []
    turning = np.r_[False, room[1:] <= room[:-1]] & np.r_[room[:-1] <= room[1:], True] & ~exempt
    broken = np.flatnonzero((room < 0) & ~exempt)
    broken = broken[np.argsort(room[broken], kind="stable")]
    worst = broken[np.unique(edges_s[broken] // HOUR_S, return_index=True)[1]]
    return sorted({*np.flatnonzero(turning).tolist(), *worst.tolist()})


def best_delays(
    cost: Floats, bounds_h: Floats, rows: Rows, typical_cost: float, seconds: float
) -> Floats | None:
    """`cost` and `bounds_h` are [(brought forward, put back), switch]."""
    count = cost.shape[1]
    matrix = np.array([row[0] for row in rows]).reshape(len(rows), count)
    needs, penalties = (np.array([row[i] for row in rows], dtype=float) for i in (1, 2))
    sizes, soft = np.abs(matrix).max(axis=1, initial=1e-9), np.isfinite(penalties)
    matrix = np.where(np.abs(matrix) > 2e-3 * sizes[:, None], matrix / sizes[:, None], 0)
    matrix = np.hstack([-matrix, matrix, np.eye(len(rows))[:, soft]])
    prices = np.r_[-cost[0], cost[1], (penalties * sizes)[soft]] * (1000 / typical_cost)

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.silent()
    highs.setOptionValue("threads", 1)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("time_limit", max(seconds, 0.01))
    uppers = np.r_[bounds_h.ravel(), np.full(soft.sum(), np.inf)]
    highs.addVars(len(prices), np.zeros(len(prices)), uppers)
    highs.changeColsCost(len(prices), np.arange(len(prices), dtype=np.int32), prices)
    row, column = np.nonzero(matrix)
    firsts, columns = (a.astype(np.int32) for a in (np.searchsorted(row, range(len(rows))), column))
    no_limit = np.full(len(rows), np.inf)
    highs.addRows(
        len(rows), needs / sizes, no_limit, len(row), firsts, columns, matrix[row, column]
    )
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    values = np.array(highs.getSolution().col_value)
    return np.asarray(values[count : 2 * count] - values[:count])
