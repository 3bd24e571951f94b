"""Whole runs for one zone's feeders after another, by dynamic programming over its volumes.

Partial plans grow slot by slot. Of those that end in the same state at nearly the same volumes, the
cheapest is kept, with its water counted at its value. Water that the feeders take from other zones
is bought at that value too.
"""

from typing import NamedTuple

import numpy as np

from mpcd_models.planners.network.receding.hedge import hedged_bounds_m3
from mpcd_models.planners.network.receding.horizon import INNER_MARGIN
from mpcd_models.planners.network.receding.surrogate import COST, HEADROOM, Effects, Surrogate
from mpcd_models.planners.network.receding.switching import Switching
from mpcd_models.planners.network.receding.water_value import water_values
from mpcd_models.planners.network.trials import OutOfTime, Trials
from mpcd_models.planners.settings import RecedingSettings
from mpcd_models.profile import Floats, Ints

MOST_CELLS = 32749
"""A prime. With many tanks, some cells that are far apart count as one."""
FORBIDDEN = 1e6
"""In faults: a state that a hold or a least time rules out."""
NEAR_LIMIT = 1.0
"""Headroom below which a limit of pressure or flow is followed."""


def whole_runs(trials: Trials, model: Surrogate) -> tuple[Floats, Floats]:
    """A timetable, and the volumes [slot, tank] that it should give."""
    bounds_m3 = hedged_bounds_m3(model, trials.problem.margin_m3)
    if (value := water_values(model, bounds_m3, trials.seconds_left)) is None:
        raise OutOfTime
    slots = np.searchsorted(model.horizon.edges_s, trials.slots_s[:-1], "right") - 1
    timetable, predicted_m3 = np.zeros(trials.held.shape), model.volume_m3[1:].copy()
    so_far = _SoFar(model.inflow_m3h, model.headroom, model.readings)
    for own in model.effects:
        zone = _ZoneSearch(trials, model, own, so_far, value, bounds_m3)
        states, predicted_m3[:, own.feeders.tanks] = zone.search()
        timetable[:, own.feeders.group.decisions] = own.feeders.settings[states[slots]]
        so_far = so_far.after(own, states)
    return timetable, predicted_m3


class _SoFar(NamedTuple):
    """The run's, with what the feeders that have been planned change. All are by slot."""

    inflow_m3h: Floats
    headroom: Floats
    readings: Floats

    def after(self, own: Effects, states: Ints) -> "_SoFar":
        chosen = np.arange(len(states)), states
        change = own.change[chosen]
        inflow_m3h, headroom = (
            self.inflow_m3h + change[:, :COST],
            self.headroom + change[:, HEADROOM],
        )
        return _SoFar(inflow_m3h, headroom, self.readings + own.readings[chosen])


class _ZoneSearch:
    def __init__(
        self,
        trials: Trials,
        model: Surrogate,
        own: Effects,
        so_far: _SoFar,
        value: Floats,
        bounds_m3: Floats,
    ) -> None:
        self._trials, self._horizon, self._own = trials, (horizon := model.horizon), own
        self._switching, tanks = Switching(trials, horizon, own.feeders), list(own.feeders.tanks)
        self._value, self._band_m3 = value[:, tanks], model.band_m3[tanks]
        self._first_m3 = model.volume_m3[0, tanks]
        bought = value.copy()
        bought[:, tanks] = 0

        def narrowed(effects: Floats) -> Floats:
            """To the own tanks' inflows, the cost with that of other zones' water, and headroom."""
            kept = effects[..., [*tanks, COST, HEADROOM]]
            kept[..., COST] -= np.einsum("j...k,jk->j...", effects[..., :COST], bought)
            return kept

        change, slopes, shut = map(narrowed, (own.change, own.per_m3, own.when_full))
        change[..., :COST] += so_far.inflow_m3h[:, None, tanks]
        change[..., HEADROOM] += so_far.headroom[:, None]
        self._near_limit = (change[..., HEADROOM].min(axis=1) < NEAR_LIMIT).tolist()
        moved = horizon.soon[:, None] * (1 - own.shares)
        readings = (so_far.readings + own.readings.swapaxes(0, 1)) * (1 + RecedingSettings.cap_kept)
        change[..., COST] += (
            RecedingSettings.move_price * horizon.start_price * moved
            + FORBIDDEN * horizon.fault_price * ~own.allowed
            + horizon.over_rates(readings).T
        )
        change -= np.einsum("jk,jskf->jsf", model.middle_m3[:, tanks], slopes)
        self._weights, self._offsets = _integrated(change, slopes, horizon.hours)

        self._top_m3, bounds_m3 = model.highest_m3[tanks], bounds_m3[..., tanks]
        bounds_m3[:, 1, INNER_MARGIN] = np.minimum(bounds_m3[:, 1, INNER_MARGIN], self._top_m3)
        self._bounds_m3: list[list[list[list[float]]]] = bounds_m3.transpose(0, 3, 1, 2).tolist()
        self._per_m3h: list[list[float]] = horizon.per_m3h[:, tanks].T.tolist()
        self._turned = _turned_away(shut).transpose(0, 2, 3, 1)[:, :, :, None]
        """[slot, full tank, effect, 1, state], for each m3 that it turns away."""

    def search(self) -> tuple[Ints, Floats]:
        """The state in each slot, and the volumes [slot, own tank] at its end."""
        trials, switching, feeders = self._trials, self._switching, self._own.feeders
        states = feeders.states_in(trials.was_on[None].astype(float))
        volume_m3 = self._first_m3[:, None]
        cost: Floats = np.zeros(1)
        timers_s, trail = switching.first_timers_s[None], []
        for j, second in enumerate(self._horizon.edges_s[:-1].tolist()):
            if not j % 16:
                trials.check_time()
            ends_m3, costs = self._moved_on(j, volume_m3)
            costs += cost[:, None] + switching.costs(states, timers_s, second)
            kept = self._survivors(j, ends_m3, costs)
            parents, after = np.divmod(kept, len(feeders.counts))
            timers_s = switching.timers_after(states[parents], after, timers_s[parents], second)
            states, cost, volume_m3 = after, costs.ravel()[kept], ends_m3[:, parents, after]
            trail.append((parents, states, volume_m3))
        i, path = int(cost.argmin()), []
        for parents, states, volume_m3 in reversed(trail):
            path.append((states[i], volume_m3[:, i]))
            i = parents[i]
        return np.array([s for s, _ in path[::-1]]), np.array([m3 for _, m3 in path[::-1]])

    def _moved_on(self, j: int, volume_m3: Floats) -> tuple[Floats, Floats]:
        """From [tank, plan] to the volumes [tank, plan, state] and the slot's costs."""
        effects, hours = volume_m3.T @ self._weights[j] + self._offsets[j], self._horizon.hours[j]
        ends_m3, costs = effects[:COST], effects[COST]
        for k, top_m3 in enumerate(self._top_m3.tolist()):
            if len(ends_m3) > 1 and (over_m3 := ends_m3[k] - top_m3).max() > 0:
                effects[:HEADROOM] += np.maximum(over_m3, 0) * self._turned[j, k, :HEADROOM]
        for k, own_m3 in enumerate(ends_m3):
            for side, bounds_m3 in zip((-1, 1), self._bounds_m3[j][k], strict=True):
                furthest_m3 = own_m3.max() if side > 0 else -own_m3.min()
                for most_m3, price in zip(bounds_m3, self._per_m3h[k], strict=True):
                    if furthest_m3 > most_m3:
                        costs += hours * price * np.maximum(side * own_m3 - most_m3, 0)
        if self._near_limit[j]:
            lack = np.maximum(RecedingSettings.headroom_kept - effects[HEADROOM], 0)
            costs += hours * self._horizon.fault_price * lack
        return ends_m3, costs

    def _survivors(self, j: int, ends_m3: Floats, costs: Floats) -> Ints:
        """Indexes into the flattened costs."""
        plans, states = costs.shape
        ends_m3 = ends_m3.reshape(len(ends_m3), plans * states)
        score = costs.ravel() - self._value[j] @ ends_m3
        alive = np.flatnonzero(score < score.min() + 2 * self._horizon.excess_start_price)
        ends_m3, score, cells = ends_m3[:, alive], score[alive], alive % states
        across = RecedingSettings.cells[min(len(ends_m3), len(RecedingSettings.cells) - 1)]
        for own_m3, band_m3 in zip(ends_m3, self._band_m3.tolist(), strict=True):
            lowest_m3 = own_m3.min()
            spread_m3 = max(own_m3.max() - lowest_m3, band_m3 / 10) * 1.0001
            cells = cells * across + ((own_m3 - lowest_m3) * (across / spread_m3)).astype(int)
        cells %= MOST_CELLS
        least = np.full(cells.max() + 1, np.inf)
        np.minimum.at(least, cells, score)
        best, most = np.flatnonzero(score == least[cells]), RecedingSettings.most_plans
        return np.asarray(
            alive[best[score[best].argpartition(most)[:most]] if len(best) > most else best]
        )


def _integrated(rates: Floats, slopes: Floats, hours: Floats) -> tuple[Floats, Floats]:
    """From rates + slopes volume to a slot's end volumes, cost and mean headroom, as
    volume @ weights[slot, effect] + offsets[slot, effect].

    By the trapezoid, or backwards in time where tanks even out within a slot.
    """
    hours, same = hours[:, None, None], np.eye(slopes.shape[2])
    inflows, others = slopes[..., :COST] * hours[..., None], slopes[..., COST:] / 2
    late = np.where(np.abs(inflows).max(axis=(2, 3), initial=0) > 0.5, 1, 0.5)[..., None, None]
    implicit = np.linalg.inv(same - late * inflows)
    carry = (same + (1 - late) * inflows) @ implicit
    gain_m3 = (rates[..., :COST] * hours)[:, :, None] @ implicit
    weights = np.concatenate([carry, others + carry @ others], axis=-1)
    offsets = np.concatenate([gain_m3, rates[:, :, None, COST:] + gain_m3 @ others], axis=-1)
    for part in (weights, offsets):
        part[..., COST] *= hours
    return weights.transpose(0, 3, 2, 1).copy(), offsets.transpose(0, 3, 2, 1).copy()


def _turned_away(when_full: Floats) -> Floats:
    """[slot, state, full tank, effect], for each m3.

    A state that did not fill the tank where it was measured takes the flows of one that did, at no
    cost. Failing that, the water is lost.
    """
    shut_m3h = -np.einsum("jskk->jsk", when_full[..., :COST])[..., None]
    measured, per_m3 = shut_m3h > 1e-6, when_full / shut_m3h.clip(1e-6)
    lost = -np.eye(*when_full.shape[2:])
    first = np.take_along_axis(np.where(measured, per_m3, lost), measured.argmax(1)[:, None], 1)
    first[..., COST:] = 0
    return np.where(measured, per_m3, first)
