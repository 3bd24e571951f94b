"""The hinges as a search meets them, step by step, with each peak held to a chosen level."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.planners.tables.hinges import NO_PEAK, Hinges
from mpcd_models.profile import Bools, Floats, Ints


@dataclass(frozen=True)
class _Step:
    """The hinges that one step has a part in."""

    rows: Ints
    total: Ints
    weight: Floats
    slot: Ints
    """In the sums; slot 0 stays 0, for hinges of a single step."""
    closes: Bools
    last_group: Ints


class Tally:
    """Passing a peak's level is charged in each interval, which keeps the search below it."""

    def __init__(self, hinges: Hinges, duals: Floats, levels_kw: Floats, steps: int) -> None:
        """`levels_kw` are above what is free; `duals` are the relaxation's, by hinge."""
        rows, self._hinges, self._duals = hinges.rows, hinges, duals
        self._peak = np.array([row.peak for row in rows], dtype=int)
        self._price = np.array([row.price for row in rows])
        self._bound = np.array([row.bound for row in rows]) + np.r_[levels_kw, 0][self._peak]
        self._levels_kw = levels_kw
        long = np.array([len(row.steps) > 1 for row in rows], dtype=bool)
        slots, self.slots = long.cumsum() * long, int(long.sum()) + 1
        self._slot_duals = np.r_[0, duals[long]]
        parts: list[list[tuple[int, float, bool]]] = [[] for _ in range(steps)]
        for r, row in enumerate(rows):
            for t, weight in zip(row.steps.tolist(), row.weights.tolist(), strict=True):
                parts[t].append((r, weight, t == row.steps[-1]))
        totals = np.array([row.total for row in rows], dtype=int)
        last = np.array([max(adders, default=0) for adders in hinges.adders], dtype=int)
        self._steps: list[_Step] = []
        for part in parts:
            numbers, weight, closes = np.reshape(part, (-1, 3)).T
            own = numbers.astype(int)
            step = _Step(own, totals[own], weight, slots[own], closes > 0, last[totals[own]])
            self._steps.append(step)

    def state_costs(self, t: int, g: int) -> Floats | float:
        """For the outlook: exact where the group settles a hinge, and else by its dual."""
        step = self._steps[t]
        if not len(step.rows):
            return 0.0
        own = self._hinges.totals[g][:, step.total] * step.weight
        local = np.array([self._hinges.is_local(self._hinges.rows[r]) for r in step.rows])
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
        added = totals[:, step.total] * step.weight
        before, settled = sums[:, step.slot], step.closes & (step.last_group <= g)
        over = np.maximum(before + added - self._bound[step.rows], 0)
        sure = settled | ((step.slot == 0) & (step.weight > 0))
        pending = np.where(settled, -before, added) @ self._duals[step.rows]
        return np.asarray(owed + pending + over @ (self._price[step.rows] * sure))

    def close(
        self, t: int, totals: Floats, sums: Floats, peaks_kw: Floats
    ) -> tuple[Floats, Floats]:
        """Moves `sums` and `peaks_kw` on. Returns the true cost, and the made-up one for peaks."""
        step = self._steps[t]
        reached = sums[:, step.slot] + totals[:, step.total] * step.weight
        sums[:, step.slot] = reached * ~step.closes
        rows = step.rows[step.closes]
        past_level = (reached - self._bound[step.rows])[:, step.closes]
        peak, before = self._peak[rows], peaks_kw @ self._hinges.peak_prices
        for i in np.flatnonzero(peak != NO_PEAK):
            reached_kw = past_level[:, i] + self._levels_kw[peak[i]]
            peaks_kw[:, peak[i]] = np.maximum(peaks_kw[:, peak[i]], reached_kw)
        costs = np.maximum(past_level, 0) * self._price[rows]
        risen = peaks_kw @ self._hinges.peak_prices - before
        return costs @ (peak == NO_PEAK) + risen, costs @ (peak != NO_PEAK) - risen
