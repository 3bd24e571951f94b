"""The constraints on power and flow as a search meets them, step by step."""

from typing import NamedTuple

import numpy as np

from mpcd_models.planners.tables.model import TableModel
from mpcd_models.profile import Bools, Floats, Ints

NO_PEAK = -1


class _StepRows(NamedTuple):
    """The rows that one step has a part in."""

    rows: Ints
    quantity: Ints
    weight: Floats
    slot: Ints
    """In the sums; slot 0 stays 0, for rows of a single step."""
    closes: Bools


class RunningSums:
    """Passing a peak's level is charged in each interval, which keeps the search below it."""

    def __init__(self, model: TableModel, duals: Floats) -> None:
        steps, stated = len(model.problem.step_hours), [s.constraint for s in model.on_rates]
        quantities = list(dict.fromkeys(c.limit.quantity for c in stated))
        self.totals = [
            np.reshape([q.of(group) for q in quantities], (-1, len(group.running))).T
            for group in model.groups
        ]
        """For each group, [state, quantity]: what it adds."""
        adds = np.array([own.any(axis=0) for own in self.totals])
        self._lone, self._last_group = adds.sum(axis=0) == 1, (adds * np.c_[: len(adds)]).max(0)
        peaks = [peak.constraint.limit for peak in model.peaks]
        self.peak_prices = np.array([peak.price for peak in peaks])
        columns = [
            (quantities.index(c.limit.quantity), [*peaks, c.limit].index(c.limit), *row)
            for c in stated
            for row in zip(c.most, c.scale * model.prices.of(c.limit), strict=True)
        ]
        quantity, peak, self._free, self._price = np.reshape(columns, (-1, 4)).T
        self._peak, self._duals = np.where(peak < len(peaks), peak, NO_PEAK).astype(int), duals
        weights = np.vstack([np.zeros((0, steps)), *(c.terms[0].dense(steps) for c in stated)])
        long = np.count_nonzero(weights, axis=1) > 1
        slots, self.slots = long.cumsum() * long, int(long.sum()) + 1
        self._slot_duals, last = np.r_[0, duals[long]], ((weights != 0) * np.arange(steps)).max(1)
        self._steps = [
            _StepRows(r, quantity[r].astype(int), weights[r, t], slots[r], last[r] == t)
            for t, r in enumerate(map(np.flatnonzero, weights.T))
        ]
        self.keep_to(np.zeros(len(peaks)))

    def keep_to(self, levels_kw: Floats) -> None:
        """By peak, above what is free."""
        self._levels_kw, self._bound = levels_kw, self._free + np.r_[levels_kw, 0][self._peak]

    def state_costs(self, t: int, g: int) -> Floats | float:
        """For the cost to go: exact where the group settles a row, and else by its dual."""
        step = self._steps[t]
        if not len(step.rows):
            return 0.0
        own = self.totals[g][:, step.quantity] * step.weight
        local = (step.slot == 0) & self._lone[step.quantity]
        # A share that passes an upper bound by itself will pass it with the others too.
        alone = own.any(axis=0) & (local | ((step.slot == 0) & (step.weight > 0)))
        over = np.maximum(own - self._bound[step.rows], 0) @ (self._price[step.rows] * alone)
        return np.asarray(over + own @ (self._duals[step.rows] * ~local))

    def so_far(self, t: int, g: int, totals: Floats, sums: Floats) -> Floats | float:
        """What the groups up to `g` have settled, and the price of what is still open."""
        step = self._steps[t]
        owed = sums @ self._slot_duals if self.slots > 1 else 0.0
        if not len(step.rows):
            return owed
        added, before = totals[:, step.quantity] * step.weight, sums[:, step.slot]
        settled = step.closes & (self._last_group[step.quantity] <= g)
        over = np.maximum(before + added - self._bound[step.rows], 0)
        sure = settled | ((step.slot == 0) & (step.weight > 0))
        pending = np.where(settled, -before, added) @ self._duals[step.rows]
        return np.asarray(owed + pending + over @ (self._price[step.rows] * sure))

    def close(self, t: int, totals: Floats, sums: Floats, peaks_kw: Floats) -> Floats:
        """Moves `sums` and `peaks_kw` on. Returns the true cost, and the made-up one for peaks."""
        step = self._steps[t]
        reached = sums[:, step.slot] + totals[:, step.quantity] * step.weight
        sums[:, step.slot] = reached * ~step.closes
        rows = step.rows[step.closes]
        past_level = (reached - self._bound[step.rows])[:, step.closes]
        peak, before = self._peak[rows], peaks_kw @ self.peak_prices
        for i in np.flatnonzero(peak != NO_PEAK):
            reached_kw = past_level[:, i] + self._levels_kw[peak[i]]
            peaks_kw[:, peak[i]] = np.maximum(peaks_kw[:, peak[i]], reached_kw)
        costs = np.maximum(past_level, 0) * self._price[rows]
        risen = peaks_kw @ self.peak_prices - before
        return np.array([costs @ (peak == NO_PEAK) + risen, costs @ (peak != NO_PEAK) - risen])
