"""The LP that says how far to move each switch of a timetable."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.formulation.direct import best_values, loaded
from mpcd_models.formulation.kept import Programme
from mpcd_models.hydraulics.sensitivity import Sensitivity
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints
from mpcd_models.rules.priorities import Priority

Row = tuple[Floats, float, float]
"""(slopes, need, penalty): slopes @ delays >= need, or else the penalty per unit."""
Rows = list[Row]

SIGNS = np.c_[[-1, 1]]
"""Of the delay of a switch that is brought forward, and of one that is put back."""
HARMLESS_TOP = 0.1
"""The share of a tank's penalty for filling one that may be full, which spoils only the slopes."""


@dataclass(frozen=True)
class Clearance:
    """How far inside the limits to aim."""

    hours: float
    """The room kept is what this delay of the switch with most effect would change."""
    extra_m3: Floats
    """Further room, by tank."""
    only_if_broken: bool = False
    """Whether a limit that is kept, however narrowly, needs no room."""
    at_stops: bool = False
    """Whether a top that is reached as a pump stops also brings that stop forward."""
    at_starts: bool = False
    """Whether a floor that is broken as a pump starts also brings that start forward."""

    def need(self, slopes: Floats, room: float, extra: float = 0.0) -> float:
        need = float(self.hours * np.abs(slopes).max() + extra - room)
        return min(need, 0) if self.only_if_broken and room >= 0 else need


def limit_rows(
    trials: Trials,
    top_m3: Floats,
    base: Trial,
    effect: Sensitivity,
    reach_h: Floats,
    clearance: Clearance,
    harmful_tops: Bools,
) -> Rows:
    """A row for each limit on level or pressure that the switches could reach.

    `harmful_tops` says by tank whether filling it has been seen to leave a pump without flow.
    """
    penalties, run, rows = trials.penalties, base.run, Rows()

    def keep(slopes: Floats, need: float, penalty: float) -> None:
        if slopes.any() and -need < np.abs(slopes) @ reach_h:
            rows.append((slopes, need, penalty))

    for k, volume_m3 in enumerate(run.volume_m3.T):
        slopes, dear, extra_m3 = effect.volume_m3[:, k], penalties.per_m3[k], clearance.extra_m3[k]
        damage = penalties.per_tank(Priority.DAMAGE)[k]
        for sign, limit_m3, penalty in (
            (1, penalties.low_m3[k], dear),
            (-1, penalties.high_m3[k], damage),
        ):
            room_m3 = sign * (volume_m3 - limit_m3)
            for j in _tight_edges(room_m3, run.edges_s, effect.resting[:, k] & (sign < 0)):
                after = clearance.at_stops if sign < 0 else clearance.at_starts and room_m3[j] < 0
                own = slopes[min(j + after, len(slopes) - 1)]
                keep(sign * own, clearance.need(own, room_m3[j], extra_m3), penalty)
        for j in _tight_edges(top_m3[k] - volume_m3, run.edges_s, effect.resting[:, k]):
            need = clearance.need(slopes[j], max(top_m3[k] - volume_m3[j], 0))
            keep(-slopes[j], need, dear * (1 if harmful_tops[k] else HARMLESS_TOP))
        if np.isfinite(room_m3 := volume_m3[-1] - penalties.end_m3[k]):
            need = min(clearance.need(slopes[-1], room_m3, extra_m3), top_m3[k] - volume_m3[-1])
            keep(slopes[-1], need, penalties.per_tank(Priority.END_TARGET)[k])
    for k, turned_m3, slopes, harmful, last in effect.fillings:
        if clearance.at_stops and np.isfinite(penalties.high_m3[k]):
            slopes = slopes + effect.volume_m3[min(last + 1, len(run.hours)), k]
        if harmful or np.isfinite(penalties.high_m3[k]):
            keep(-slopes, clearance.need(slopes, -turned_m3), penalties.per_m3[k])
        else:
            # Only so much can be taken away before the tank no longer fills at all.
            keep(slopes, -turned_m3, penalties.per_m3[k])
    for j, headroom, slopes in effect.headroom:
        penalty = penalties.gauges.per_fault_hour * max(run.hours[j], 0.2)
        keep(slopes, clearance.need(slopes, headroom), penalty)
    return rows


def rule_rows(
    trials: Trials, base: Trial, effect: Sensitivity, moments_s: Floats, clearance: Clearance
) -> Rows:
    """Rows for the rules and charges on sums and on volumes.

    `moments_s` lie just to the side to which each switch may move, which decides if it counts.
    """
    penalties, run, rows = trials.penalties, base.run, Rows()
    assert run.service
    for total in penalties.limits.sums:
        values, bounds, _ = total.measure(run)
        g, ruled = penalties.gauge(total), total.priority is not None
        rooms = total.side * (bounds - values) + ruled * total.tolerance
        counts = (total.weights[..., None] * (moments_s < total.seconds[..., None])).sum(axis=1)
        slopes = counts * (effect.readings[0, :, g] - effect.readings[1, :, g])
        slopes += total.step_weights(run.edges_s) / run.hours @ effect.drift[:, g]
        for own, room in zip(-total.side * slopes, rooms, strict=True):
            rows.append((own, clearance.need(own, room) if ruled else -room, penalties.of(total)))
    for limit in penalties.limits.volumes:
        seconds = limit.moments_s(run.edges_s)
        room_m3, last = limit.room_m3(run, seconds), len(seconds) - 1
        for i in {0, last, *_tight_edges(room_m3, seconds, np.zeros(last + 1, dtype=bool))}:
            j = min(int(np.searchsorted(run.edges_s, seconds[i], "right")), len(run.edges_s) - 1)
            slopes = effect.volume_m3[j, limit.tank] * (moments_s < seconds[i])
            if 0 < i < last and (own := np.abs(moments_s - seconds[i]) < 1).any():
                # The turning point moves with its switch.
                slopes[own] = run.service.inflow_m3h[j - 2, limit.tank] / own.sum()
            need = clearance.need(slopes, room_m3[i])
            rows.append((-limit.side * slopes, need, penalties.of(limit)))
    return [row for row in rows if row[0].any()]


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
    """Each switch's delay in hours. `cost` and `bounds_h` are [(earlier, later), switch]."""
    slopes = np.reshape([row[0] for row in rows], (len(rows), cost.shape[1]))
    needs, penalties = (np.array([row[i] for row in rows], dtype=float) for i in (1, 2))
    sizes, soft = np.abs(slopes).max(axis=1, initial=1e-9), np.isfinite(penalties)
    slopes = np.where(np.abs(slopes) > 2e-3 * sizes[:, None], slopes / sizes[:, None], 0)
    programme = Programme()
    earlier, later = programme.add("move_h", cost * SIGNS, most=bounds_h)
    lack = programme.add(
        "lack", np.where(soft, penalties * sizes, 0), most=np.where(soft, np.inf, 0)
    )
    terms = (-slopes, earlier[None]), (slopes, later[None]), (1, lack)
    programme.require("limit", *terms, least=needs / sizes)
    values = best_values(loaded(programme, typical_cost, presolve="off"), max(seconds, 0.01))
    return None if values is None else values[later] - values[earlier]
