"""Moving the switches of a timetable to their best times, by sequential linear programming."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.sensitivity import Sensitivity, Switches, sensitivity, switches_of
from mpcd_models.planners.network.delays import (
    SIGNS,
    Clearance,
    Row,
    best_delays,
    limit_rows,
    rule_rows,
)
from mpcd_models.planners.network.feeders import Feeders
from mpcd_models.planners.network.joining import within_start_limits
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, changed_rows
from mpcd_models.rules.run_times import runs_and_rests

STAGGERS_TRIED = 3
MENDING_COSTS = 0.1
"""To mend a slight breach costs about this share of its penalty."""
ROUNDING = 0.6
"""The room kept from each limit, as a share of what moving one switch by one slot can change."""
REACH_H = 0.4
"""How far a switch may move in the first LP."""
TIMING_ROUNDS, MENDING_ROUNDS = 60, 14
"""The most LPs in a row, to lower the cost and to mend a breach."""
FRICTION, MENDING_FRICTION = 0.001, 0.3
"""The price of moving a switch by an hour, as a share of an hour's mean cost."""


class Timing:
    """Retimes trials.

    Args:
        trials: Runs each retimed timetable, and keeps the best.
        calibration: Gives the effect of levels on flows.
        groups: The switches within each keep their order.
    """

    def __init__(self, trials: Trials, calibration: Calibration, groups: list[Feeders]) -> None:
        self._trials, self._calibration = trials, calibration
        self._group_of = np.arange(len(trials.decisions))
        for g, group in enumerate(groups):
            self._group_of[group.decisions] = g
        self._random = np.random.default_rng(trials.problem.effort.seed)
        self._harmful_tops = np.zeros(len(calibration.band_m3), dtype=bool)
        self._at_stops = False
        """The `Clearance.at_stops` in use. It is set once mending has left a tank at its top."""
        problem, prices = trials.problem, trials.problem.prices
        self._slot_h = problem.rules.grid_s / HOUR_S
        limits = trials.penalties.limits
        self._capped = bool(limits.rates or limits.peaks)
        """Whether running together has a price. No switch then passes another, in any group."""
        if self._capped:
            self._group_of[:] = 0
        self._sum_edges_s = limits.sum_edges_s
        windows_s = [x.edges_s for x in limits.rates + limits.peaks]
        edges_s = np.concatenate(
            [problem.edges_s[[0, -1]], prices.changes_s, self._sum_edges_s, *windows_s]
        )
        self._price_edges_h = np.unique(edges_s) / HOUR_S
        self._hour_cost = trials.penalties.typical_cost / problem.step_hours.sum()

    def improve(self, trial: Trial, until_s: float) -> Trial:
        """Lower the cost, until the switches have settled or only `until_s` are left.

        A pump with too many starts first has some of its runs joined.
        """
        trials, reach_h = self._trials, max(REACH_H, 2 * self._slot_h)
        if trials.excess_starts(trial.timetable).any():
            trial = trials.attempt(within_start_limits(trials, trial.timetable)) or trial
        no_extra_m3 = np.zeros_like(self._calibration.band_m3)
        clearance = Clearance(ROUNDING * self._slot_h, no_extra_m3, at_stops=self._at_stops)
        anchor, overshot = trial, False
        for _ in range(TIMING_ROUNDS):
            if reach_h < 1.5 * self._slot_h or trials.seconds_left() < until_s:
                break
            moved = self._step(trial, reach_h, clearance, FRICTION)
            gain = anchor.merit - moved.merit if moved else 0
            if moved and gain > 1e-5 * trials.penalties.size(anchor.cost):
                reach_h = min(reach_h * (1.0 if overshot else 1.3), 2 * REACH_H)
                anchor, trial, overshot = moved, moved, False
            elif moved and (not overshot or moved.merit < trial.merit):
                # A good step can overshoot a limit by a little, which the next one mends.
                trial, overshot, reach_h = moved, True, reach_h * 0.6
            else:
                trial, overshot, reach_h = anchor, False, reach_h * 0.8
        return min(anchor, trial, key=self.once_mended)

    def once_mended(self, trial: Trial) -> float:
        """What a trial is likely to cost after `mend`."""
        return self._trials.merit(trial) - (1 - MENDING_COSTS) * (trial.merit - trial.cost)

    def mend(self, trial: Trial, until_s: float = 0.0, rounds: int = MENDING_ROUNDS) -> Trial:
        """Bring a timetable inside its limits, aiming further inside after each miss.

        It goes on past its `rounds` while each one gains.
        """
        trials, misses, reach_h = self._trials, 0, max(REACH_H / 2, self._slot_h)
        extra_m3 = np.zeros_like(self._calibration.band_m3)
        nearest, better = trial, False
        for i in range(2 * rounds):
            if i >= rounds and not better:
                break
            trial = self._staggered(trial)
            nearest = min(nearest, trial, key=trials.merit)
            in_margin = i < rounds / 2 and trials.penalties.enters_margin_soon(trial.run)
            if not (trial.breaches or in_margin) or trials.seconds_left() < until_s:
                return nearest if trial.breaches else trial
            breach_m3 = trials.penalties.breach_m3(trial.run)
            # Breaches that outlast some rounds are rounding noise, which half their size misses.
            lasting, band_m3 = i // 3, self._calibration.band_m3
            extra_m3 += (breach_m3 / 2).clip(lasting * band_m3 / 1000, band_m3 / 200) * (
                breach_m3 > 0
            )
            hours = ROUNDING * self._slot_h * (1 + max(misses, lasting))
            clearance = Clearance(
                hours, extra_m3, only_if_broken=True, at_stops=self._at_stops, at_starts=i >= 2
            )
            moved = self._step(trial, reach_h, clearance, MENDING_FRICTION)
            if not moved and breach_m3.any():
                # No move was worth its cost, so the limits are too cheap to break.
                trials.reprice(trials.penalties.hardened(breach_m3 > 0))
                trial, nearest = trials.rescored(trial), trials.rescored(nearest)
            better = bool(moved and (moved.merit < trial.merit or moved.breaches < trial.breaches))
            trial, misses = (moved, 0) if moved and (better or misses >= 2) else (trial, misses + 1)
            reach_h = max(reach_h * (1 if better else 0.5), 3 * self._slot_h)
        self._at_stops |= bool((trial.run.volume_m3[1:] > trials.penalties.high_m3).any())
        return min(nearest, trial, key=trials.merit) if trial.breaches else trial

    def _staggered(self, trial: Trial) -> Trial:
        """EPANET may fail to balance when many pumps switch at once, so part them by a slot."""
        trials = self._trials
        for _ in range(STAGGERS_TRIED):
            assert trial.run.service
            if not (halts_s := trial.run.service.halts_s):
                break
            timetable, switching = trial.timetable.copy(), changed_rows(trial.timetable)
            for slot in switching[np.searchsorted(trials.slots_s[switching], halts_s, "right") - 1]:
                shifts = self._random.integers(-1, 2, timetable.shape[1])
                before, after = trial.timetable[[max(slot - 1, 0), slot]]
                timetable[slot, shifts > 0] = before[shifts > 0]
                timetable[max(slot - 1, 0), shifts < 0] = after[shifts < 0]
            tried = trials.attempt(timetable)
            if tried and tried.run.service and len(tried.run.service.halts_s) < len(halts_s):
                trial = tried
        return trial

    def _step(
        self, base: Trial, reach_h: float, clearance: Clearance, friction: float
    ) -> Trial | None:
        trials, switches = self._trials, switches_of(base.timetable, self._random, self._capped)
        if not len(switches.slot):
            return None
        effect = sensitivity(self._calibration, base, switches)
        seconds = trials.slots_s[switches.slot]
        for side, lag_s in enumerate((1, 0)):
            before, after = trials.penalties.rate(
                trials.penalties.limits.rates, seconds - lag_s, effect.readings
            )
            effect.cost[side] += before - after
        times_h = seconds / HOUR_S
        cost = effect.cost + SIGNS * friction * self._hour_cost
        bounds_h, later = self._bounds_h(switches, cost, reach_h)
        self._harmful_tops[[k for k, _, _, harmful, _ in effect.fillings if harmful]] = True
        top_m3, harmful = self._calibration.top_m3, self._harmful_tops
        rows = [
            *limit_rows(trials, top_m3, base, effect, bounds_h.max(0), clearance, harmful),
            *rule_rows(trials, base, effect, seconds + np.where(later, 0.5, -0.5), clearance),
            *self._order_rows(switches, times_h, reach_h),
            *self._least_time_rows(base, switches),
        ]
        typical_cost = trials.penalties.typical_cost
        delays_h = best_delays(cost, bounds_h, rows, typical_cost, trials.solver_s())
        if delays_h is None:
            return None
        slots = self._rounded(switches, times_h + delays_h, effect)
        timetable = np.repeat(base.timetable[:1], len(base.timetable), axis=0)
        for slot, decision, setting in zip(slots, switches.decision, switches.setting, strict=True):
            timetable[slot:, decision] = setting
        return None if np.array_equal(timetable, base.timetable) else trials.attempt(timetable)

    def _bounds_h(self, switches: Switches, cost: Floats, reach_h: float) -> tuple[Floats, Bools]:
        """[(earlier, later), switch], and by switch whether it has picked the later side.

        No switch crosses a change of price, and one that sits on a ridge moves to its side only.
        """
        seconds, edges_h = self._trials.slots_s[switches.slot], self._price_edges_h
        times_h = seconds / HOUR_S
        earlier_h = times_h - edges_h[np.searchsorted(edges_h, times_h - 1e-9) - 1]
        later_h = edges_h[np.searchsorted(edges_h, times_h + 1e-9)] - times_h
        ridge, later = cost[0] > cost[1], self._random.random(len(times_h)) < 0.5
        if (kinked := np.isin(seconds, self._sum_edges_s)).any() or self._capped:
            # Switches that coincide may have to move together.
            ridge, later = ridge | kinked, later[np.searchsorted(seconds, seconds)]
        bounds_h = np.minimum([earlier_h * ~(ridge & later), later_h * ~(ridge & ~later)], reach_h)
        if self._trials.fixed.any():
            bounds_h = np.minimum(bounds_h, self._room_h(switches))
        return bounds_h, later

    def _room_h(self, switches: Switches) -> Floats:
        """[(earlier, later), switch]: how far each can move before it meets a fixed slot."""
        slots_h, room_h = self._trials.slots_s / HOUR_S, []
        for slot, d in zip(switches.slot, switches.decision, strict=True):
            fixed = np.flatnonzero(self._trials.fixed[:, d])
            first = fixed[fixed < slot].max(initial=-1) + 1
            last = fixed[fixed >= slot].min(initial=len(slots_h) - 1)
            room_h.append(np.abs(slots_h[[first, last]] - slots_h[slot]))
        return np.array(room_h).T

    def _least_time_rows(self, base: Trial, switches: Switches) -> Iterator[Row]:
        """No run or rest shrinks below its least time."""
        trials = self._trials
        for p in trials.timed:
            own = np.where(switches.decision == p, switches.slot, -1)
            for each in runs_and_rests(trials.problem, p, trials.slots_s, base.timetable[:, p] > 0):
                slopes = 1.0 * (own == each.last) - (own == each.first)
                yield slopes, min(each.minimum_s - each.length_s, 0) / HOUR_S, np.inf

    def _order_rows(self, switches: Switches, times_h: Floats, reach_h: float) -> Iterator[Row]:
        """A group's switches keep their order, or they would make an unmeasured combination."""
        for g in np.unique(self._group_of):
            own = np.flatnonzero(self._group_of[switches.decision] == g).tolist()
            for a, b in pairwise(own):
                if times_h[b] - times_h[a] < 2 * reach_h:
                    slopes = np.zeros(len(times_h))
                    slopes[[a, b]] = -1, 1
                    yield slopes, times_h[a] - times_h[b], np.inf

    def _rounded(self, switches: Switches, times_h: Floats, effect: Sensitivity) -> Ints:
        """Rounds each time up or down to a slot, whichever leaves the least error in the tanks."""
        slots_h = self._trials.slots_s / HOUR_S
        slots = np.clip(np.searchsorted(slots_h, times_h + 1e-6, "right") - 1, 0, len(slots_h) - 1)
        latest = np.zeros(len(self._group_of), dtype=int)
        felt = np.argmax(effect.volume_m3.any(axis=1), axis=0)
        errors_h = np.zeros(len(times_h))
        for e, slot in enumerate(slots.tolist()):
            if times_h[e] - slots_h[slot] > 1e-5 and slot + 1 < len(slots_h):
                slopes = effect.volume_m3[felt[e]] / self._calibration.band_m3[:, None]
                either = slopes @ errors_h + np.outer(
                    slots_h[slot : slot + 2] - times_h[e], slopes[:, e]
                )
                slot += int(np.square(either).sum(axis=1).argmin())
            g = self._group_of[switches.decision[e]]
            slots[e] = latest[g] = max(slot, latest[g])
            errors_h[e] = slots_h[slots[e]] - times_h[e]
        return np.asarray(slots)
