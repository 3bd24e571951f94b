"""What it costs a group to change state, given when it last did.

A partial plan carries a row of timers, each the second until which a switch is dear: for each kind
of pump, the end of its least run, the end of its least rest, and when each of its last starts is
24 h old. Identical pumps pool their starts. A station that changes its rate seldom has timers too.
"""

import numpy as np

from mpcd_models.planners.linear.penalties import Penalties
from mpcd_models.planners.linear.plant import Group
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Floats, Ints
from mpcd_models.rules import rate_changes
from mpcd_models.rules.starts import StartLimit

VALVE, NEW_STATE, NEW_SPEED, LAST_START = 0.5, 0.05, 0.5, 5.0
"""Penalties in starts: for opening a valve, any change of state, a change of speed alone, and a
pump's last allowed start in 24 h."""


class Switching:
    """The prices of a group's switches, in tables of [state before, state after, timer]."""

    def __init__(
        self, problem: Problem, penalties: Penalties, group: Group, paced: bool = False
    ) -> None:
        """`paced` spreads the starts of a schedule that repeats evenly over its days, so that a
        search which goes forwards does not spend them all early."""
        self._problem, self._penalties, states = problem, penalties, len(group.counts)
        self._before, self._paced = group.before, paced
        same_pumps = (group.counts[None] == group.counts[:, None]).all(axis=2)
        self._price = np.where(same_pumps, NEW_SPEED, NEW_STATE) * penalties.start
        np.fill_diagonal(self._price, 0)
        self._surcharge, self._restart_s = np.zeros((2, states, states, 0))
        self._source = np.zeros((states, states, 0), dtype=int)
        self.first_timers_s: Floats = np.zeros((states, 0))
        """[state at second 0, timer]"""
        for kind, counts in zip(group.kinds, group.counts.T, strict=True):
            self._add_kind(list(kind), counts[None] - counts[:, None])
        for station, rates in group.rates:
            changed = 1 * (rates[None] != rates[:, None])
            for window_s, most in station.change_limits:
                made_s = np.r_[[-window_s] * most, rate_changes.made_s(problem, station)]
                self._add_allowance(made_s[-most:] + window_s, changed, window_s, 1)

    def _add_kind(self, kind: list[int], change: Ints) -> None:
        problem, penalties, starts = self._problem, self._penalties, change.clip(0)
        plant, p = problem.plant, kind[0]
        if p >= len(plant.pumps):
            self._price += VALVE * penalties.start * starts
            return
        share = VALVE if plant.pumps[p] in plant.transfer_valves else 1
        self._price += (share * penalties.start + plant.start_costs[p]) * starts
        rest_s, run_s = plant.min_down_up_s[:, p]
        for least_s, begun in ((run_s, change > 0), (rest_s, change < 0)):
            if least_s:
                # Where the schedule repeats, its first run or rest is long enough by itself.
                first_s = least_s * np.c_[begun.any(axis=0)] * (not problem.past)
                surcharge = penalties.refused * begun.T[..., None]
                self._add_timers(first_s, surcharge, 0 * change, least_s * begun[..., None])
        if np.isfinite(problem.max_starts[p]):
            self._add_start_limit(kind, starts)

    def _add_start_limit(self, kind: list[int], starts: Ints) -> None:
        problem, limit = self._problem, StartLimit(self._problem)
        most, window_s = int(limit.most[kind[0]]), DAY_S if problem.past else problem.duration_s
        days = max(int(most // max(problem.max_starts[kind[0]], 1)), 1) if self._paced else 1
        expiries_s = np.sort(limit.expiries_s[kind, : max(most // days, 1)].ravel())
        self._add_allowance(expiries_s, starts, window_s // days * bool(most), len(kind))

    def _add_allowance(self, expiries_s: Ints, spent: Ints, window_s: int, spare: int) -> None:
        """Each of `expiries_s` frees one switch, which is then gone for `window_s`.

        A controller keeps `spare` of them in hand, for when the demand is not as forecast.
        """
        order, made, penalties = np.arange(len(expiries_s)), spent[..., None], self._penalties
        in_hand = (order >= spare) & (order < spare + made) & self._problem.effort.stop_early
        surcharge = penalties.refused * (order < made)
        surcharge += LAST_START * penalties.usual_start * in_hand
        restart_s = window_s * (order >= len(order) - made)
        self._add_timers(np.tile(expiries_s, (len(spent), 1)), surcharge, spent, restart_s)

    def _add_timers(self, first_s: Floats, surcharge: Floats, shift: Ints, restart_s: Ints) -> None:
        """Add timers. A switch shifts them by `shift`, and restarts those with a `restart_s`."""
        own = np.minimum(np.arange(count := first_s.shape[1]) + shift[..., None], count - 1)
        self._source = np.dstack([self._source, self.first_timers_s.shape[1] + own])
        self._surcharge = np.dstack([self._surcharge, surcharge])
        self._restart_s = np.dstack([self._restart_s, restart_s])
        self.first_timers_s = np.hstack([self.first_timers_s, first_s])

    def costs(self, states: Ints, timers_s: Floats, second: int) -> Floats:
        """[plan, next state]: the penalty for each switch that each partial plan could make now."""
        if not timers_s.size:
            return self._price[states]
        running = (timers_s > second).astype(float)[..., None]
        return np.asarray(self._price[states] + (self._surcharge[states] @ running)[..., 0])

    def along(self, states: Ints, edges_s: Ints) -> tuple[float, float]:
        """Of a whole plan: what its switches cost, and what those that break a rule add."""
        path, seconds = np.r_[self._before, states], edges_s[:-1]
        if not self._problem.past:  # the lap before sets the timers
            path, seconds = np.r_[states[-1], states, states], np.r_[seconds, seconds + edges_s[-1]]
        timers_s, costs, breaches = self.first_timers_s[path[:1]], 0.0, 0.0
        for j in np.flatnonzero(np.diff(path)).tolist():
            before, after, second = path[j : j + 1], path[j + 1 : j + 2], int(seconds[j])
            if j >= len(seconds) - len(states):
                surcharges = self._surcharge[before[0], after[0]] * (timers_s[0] > second)
                broken = surcharges >= self._penalties.refused
                costs += self._price[before[0], after[0]] + surcharges[~broken].sum()
                breaches += surcharges[broken].sum()
            timers_s = self.timers_after(before, after, timers_s, second)
        return float(costs), float(breaches)

    def timers_after(self, before: Ints, after: Ints, timers_s: Floats, second: int) -> Floats:
        """The timers after each partial plan's switch. `timers_s` is changed in place."""
        if not timers_s.size:
            return timers_s
        rows = np.flatnonzero(before != after)
        switch = before[rows], after[rows]
        restart_s, moved_s = self._restart_s[switch], timers_s[rows[:, None], self._source[switch]]
        timers_s[rows] = np.where(restart_s, second + restart_s, moved_s)
        return timers_s
