"""What it costs one zone's feeders to change state, given when they last did.

A partial plan carries a row of timers, each the second until which a switch is dear: for each kind
of pump, the end of its least run, the end of its least rest, and when each of its last starts is
24 h old. Identical pumps pool their starts.
"""

import numpy as np

from mpcd_models.planners.network.receding.feeders import Feeders
from mpcd_models.planners.network.receding.horizon import Horizon
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.settings import RecedingSettings
from mpcd_models.profile import DAY_S, Floats, Ints


class Switching:
    """Its tables are [state before, state after], and most have a last axis for the timers."""

    def __init__(self, trials: Trials, horizon: Horizon, feeders: Feeders) -> None:
        self._trials, self._horizon, states = trials, horizon, len(feeders.counts)
        self._price = np.zeros((states, states))
        self._surcharge, self._restart_s = np.zeros((2, states, states, 0))
        self._source = np.zeros((states, states, 0), dtype=int)
        self.first_timers_s: Floats = np.zeros(0)
        for kind, counts in zip(feeders.group.kinds, feeders.counts.T, strict=True):
            self._add_kind(list(kind), counts[None] - counts[:, None])
        # A change of speed is no start, but it should still gain something.
        self._price += horizon.start_price / 20 * (1 - np.eye(states))

    def _add_kind(self, kind: list[int], change: Ints) -> None:
        problem, horizon, starts = self._trials.problem, self._horizon, change.clip(0)
        if kind[0] >= len(problem.plant.pumps):
            self._price += RecedingSettings.valve_price * horizon.start_price * starts
            return
        self._price += (horizon.start_price + problem.plant.start_costs[kind[0]]) * starts
        rest_s, run_s = problem.plant.min_down_up_s[:, kind[0]]
        for least_s, begun, barred in (
            (run_s, change > 0, change < 0),
            (rest_s, change < 0, change > 0),
        ):
            if least_s:
                surcharge = 10 * horizon.excess_start_price * barred[..., None]
                self._add_timers(np.zeros(1), surcharge, 0 * change, least_s * begun[..., None])
        if np.isfinite(most := problem.max_starts[kind[0]]):
            expiries_s = self._trials.penalties.start_limit.expiries_s[kind, : max(int(most), 1)]
            order, made = np.arange(expiries_s.size), starts[..., None]
            surcharge = horizon.excess_start_price * (order < made)
            # Each pump keeps a start in hand, for when the demand is not as forecast.
            in_hand = (order >= len(kind)) & (order < len(kind) + made)
            surcharge = (
                surcharge + RecedingSettings.last_start_price * horizon.start_price * in_hand
            )
            restart_s = DAY_S * (order >= len(order) - made) * bool(most)
            self._add_timers(np.sort(expiries_s.ravel()), surcharge, starts, restart_s)

    def _add_timers(self, first_s: Floats, surcharge: Floats, shift: Ints, restart_s: Ints) -> None:
        """At a switch they move up by `shift`, and those with a `restart_s` run for so long."""
        own = np.minimum(np.arange(len(first_s)) + shift[..., None], len(first_s) - 1)
        self._source = np.dstack([self._source, len(self.first_timers_s) + own])
        self._surcharge = np.dstack([self._surcharge, surcharge])
        self._restart_s = np.dstack([self._restart_s, restart_s])
        self.first_timers_s = np.r_[self.first_timers_s, first_s]

    def costs(self, states: Ints, timers_s: Floats, second: int) -> Floats:
        """[plan, next state]"""
        running = (timers_s > second).astype(float)[..., None]
        return np.asarray(self._price[states] + (self._surcharge[states] @ running)[..., 0])

    def timers_after(self, before: Ints, after: Ints, timers_s: Floats, second: int) -> Floats:
        """Changes `timers_s` in place."""
        rows = np.flatnonzero(before != after)
        switch = before[rows], after[rows]
        restart_s, moved_s = self._restart_s[switch], timers_s[rows[:, None], self._source[switch]]
        timers_s[rows] = np.where(restart_s, second + restart_s, moved_s)
        return timers_s
