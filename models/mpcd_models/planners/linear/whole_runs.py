"""Whole runs for one group, by dynamic programming over its tanks' volumes.

Partial plans grow slot by slot. Of those that end in the same state at nearly the same volumes, the
cheapest is kept, with its water counted at its value.
"""

from typing import NamedTuple

import numpy as np

from mpcd_models.planners.linear.horizon import MARGIN, outside_m3
from mpcd_models.planners.linear.penalties import HEDGE_H
from mpcd_models.planners.linear.plant import COST, HEADROOM, Group
from mpcd_models.planners.linear.switching import Switching
from mpcd_models.planners.linear.targets import WANTED, LinearProblem
from mpcd_models.problem import Deadline, OutOfTime
from mpcd_models.profile import DAY_S, Floats, Ints
from mpcd_models.rules.limits import TOLERANCE_M3

CELLS = 1, 40, 20, 10, 5
"""Parts into which each tank's volumes are divided, by the number of tanks that a group fills."""
MOST_PLANS = 300, 100
"""How many partial plans are kept: at first, and after a day if the plan will be made again."""
MOST_CELLS = 32749
"""Cells are numbered modulo this prime, so with many tanks some distant cells count as one."""
OUT_OF_REACH = 1000
"""Penalty curves end so many bands away, which no plan reaches."""
HEADROOM_KEPT, NEAR_LIMIT = 0.4, 1.0
"""Metres of pressure: the headroom that the daemon keeps, and that below which it is tracked."""


class Sums(NamedTuple):
    """The rows of limits on sums, as one group meets them."""

    weights: Floats
    """[row, slot]"""
    room: Floats
    """What the other groups leave."""
    value: Floats
    """What a unit of that room is worth to the other groups."""
    quantity: Ints
    price: Floats
    """The penalty for each unit over."""
    breach: Floats
    """The penalty for being over at all."""

    @classmethod
    def none(cls, slots: int) -> "Sums":
        empty = np.zeros(0)
        return cls(np.zeros((0, slots)), empty, empty, np.zeros(0, int), empty, empty)


class Task(NamedTuple):
    """One group's part of the plan. Its own tanks come first, and then others that it affects."""

    group: Group
    around_m3: Floats
    """[edge, tank]"""
    rates: Floats
    """[slot, state, rate], at those volumes."""
    slopes: Floats
    """[slot, state, tank, rate]"""
    when_full: Floats
    """[slot, state, own tank, rate]"""
    full_m3: Floats
    band_m3: Floats
    bounds_m3: Floats
    """[slot, (lower, upper), gravity, tank]"""
    per_m3h: Floats
    """[gravity, tank]"""
    ends_m3: Floats
    end_prices: Floats
    """Both [target, tank]"""
    water_value: Floats
    """[slot, own tank]"""
    sums: Sums


class Runs(NamedTuple):
    states: Ints
    """By slot."""
    volume_m3: Floats
    """[slot, tank of the task], at the slot's end."""
    cost: float
    """The cost with all penalties."""


class WholeRuns:
    def __init__(self, task: Task, linear: LinearProblem, breadth: int) -> None:
        """With a `breadth` above 1, so many times more partial plans are followed."""
        plant, horizon, penalties, _ = linear
        self._task, self._horizon, self._fault_price = task, horizon, plant.fault_price
        # A partial plan that has made one refused switch may yet be the best, but none with two.
        self._hopeless = 1.5 * penalties.refused
        self._switching = Switching(horizon.problem, penalties, task.group, paced=True)
        self._own, self._breadth = len(task.group.tanks), breadth
        self._exact = plant.exact
        self._final = plant.exact and not horizon.recedes
        self._mending_m3 = penalties.borrowed_m3h * HEDGE_H
        self._unspent = penalties.unspent
        self._weights, self._offsets = _integrated(
            task, horizon.hours, plant.lateness + 0 * horizon.hours
        )
        self._near_limit = (task.rates[..., HEADROOM].min(axis=1) < NEAR_LIMIT).tolist()
        self._knots_m3, self._at_knots = _penalty_curves(task, horizon.hours)
        self._full = [
            (k, m3)
            for k, m3 in enumerate(task.full_m3.tolist())
            if m3 < np.inf and (k >= self._own or self._own > 1)
        ]
        self._turned = _turned_away(task.when_full).transpose(0, 2, 3, 1)[:, :, :, None]
        """[slot, full tank, rate, 1, state], for each m3 that it turns away."""
        counted = task.sums.weights.T != 0
        self._open = (
            np.logical_or.accumulate(counted) & np.logical_or.accumulate(counted[::-1])[::-1]
        )
        self._closing = self._open & ~np.vstack([self._open[1:], np.zeros_like(self._open[:1])])
        """Both [slot, row of the sums]"""

    def search(self, surcharge: Floats, deadline: Deadline) -> Runs:
        """The cheapest runs, with `surcharge[slot, state]` added to costs. Raises `OutOfTime`."""
        task, switching = self._task, self._switching
        repeats, trail = not self._horizon.problem.past, []
        firsts = states = np.arange(surcharge.shape[1]) if repeats else np.r_[task.group.before]
        cost: Floats = np.zeros(len(states))
        volume_m3, timers_s = task.around_m3[0][:, None] + cost, switching.first_timers_s[states]
        room = task.sums.room + cost[:, None]
        viable_m3 = self._viable_m3(surcharge) if self._final and self._own == 1 else None
        for j, second in enumerate(self._horizon.edges_s[:-1].tolist()):
            if not j % 16 and deadline() <= 0:
                raise OutOfTime
            ends_m3, costs = self._moved_on(j, volume_m3)
            costs += cost[:, None] + surcharge[j] + switching.costs(states, timers_s, second)
            if repeats and not j:
                costs[~np.eye(len(costs), dtype=bool)] = np.inf
            ahead = self._count_sums(j, room, costs) if room.size else 0.0
            if j == len(surcharge) - 1:
                short_m3 = np.maximum(task.ends_m3[..., None, None] - ends_m3, 0)
                costs += np.tensordot(task.end_prices, short_m3, 2)
                ahead = np.tensordot(task.water_value[j], ends_m3[: self._own], 1)
            if viable_m3 is not None:
                ahead += self._mending_m3 * np.maximum(viable_m3[j] - ends_m3[0], 0)
            history = 0 * states
            if self._unspent and timers_s.size:
                spent = (timers_s > second).sum(axis=1)
                history = spent * len(costs.T) + firsts
                ahead += self._unspent * spent[:, None]
            kept = self._survivors(j, ends_m3[: self._own], costs + ahead, history)
            parents, after = np.divmod(kept, costs.shape[1])
            timers_s = switching.timers_after(states[parents], after, timers_s[parents], second)
            room = room[parents] - self._used(j)[after] if room.size else room
            states, cost, volume_m3 = after, costs.ravel()[kept], ends_m3[:, parents, after]
            firsts = firsts[parents]
            trail.append((parents, states, volume_m3))
        if repeats:
            closing = switching.costs(states, timers_s, self._horizon.edges_s[-1] - 1)
            cost += closing[np.arange(len(cost)), firsts]
        i, path = int(cost.argmin()), []
        for parents, states, volume_m3 in reversed(trail):
            path.append((states[i], volume_m3[:, i]))
            i = parents[i]
        chosen, volumes_m3 = zip(*path[::-1], strict=True)
        return Runs(np.array(chosen), np.array(volumes_m3), float(cost.min()))

    def _viable_m3(self, surcharge: Floats) -> Floats:
        """By slot: the least from which the states within the peaks can keep the tank's limits."""
        task, free = self._task, surcharge <= surcharge.min(axis=1, keepdims=True)
        most_m3h = np.where(free & task.group.allowed, task.rates[..., 0], task.rates[..., 0].min())
        so_far_m3 = np.cumsum(most_m3h.max(axis=1) * self._horizon.hours)
        least_m3 = -task.bounds_m3[:, 0, :, 0].min(axis=1)
        least_m3[-1] = max(least_m3[-1], task.ends_m3[WANTED, 0])
        viable_m3 = so_far_m3 + np.maximum.accumulate((least_m3 - so_far_m3)[::-1])[::-1]
        return np.asarray(np.minimum(viable_m3, task.bounds_m3[:, 1, :, 0].min(axis=1)))

    def breaks(self, runs: Runs) -> bool:
        """Whether these runs switch against a rule, or take a tank beyond its outer margin."""
        bounds_m3 = self._task.bounds_m3[:, :, :MARGIN]
        further = (
            outside_m3(bounds_m3, runs.volume_m3)
            > outside_m3(bounds_m3, self._task.around_m3[0][None])[0]
        )
        short = runs.volume_m3[-1] < self._task.ends_m3[WANTED] - TOLERANCE_M3
        return bool(
            further[..., : self._own].any()
            or (short[: self._own].any() and not self._horizon.recedes)
            or self._switching.along(runs.states, self._horizon.edges_s)[1]
        )

    def hedging(self, runs: Runs) -> float:
        """The runs' penalties for the outer margins, and for ending lower than is wanted."""
        task, short_m3 = self._task, (self._task.ends_m3[WANTED] - runs.volume_m3[-1]).clip(0)
        outside_m3h = self._horizon.hours @ outside_m3(task.bounds_m3, runs.volume_m3)[:, MARGIN]
        hedge = outside_m3h @ task.per_m3h[MARGIN] + short_m3 @ task.end_prices[WANTED]
        return float(hedge) * self._horizon.recedes

    def _moved_on(self, j: int, volume_m3: Floats) -> tuple[Floats, Floats]:
        """From [tank, plan] to the volumes [tank, plan, state] and the slot's costs."""
        effects, hours = volume_m3.T @ self._weights[j] + self._offsets[j], self._horizon.hours[j]
        ends_m3, costs = effects[:COST], effects[COST]
        for k, full_m3 in self._full:
            if k >= self._own:
                np.minimum(ends_m3[k], full_m3, out=ends_m3[k])
            elif (over_m3 := ends_m3[k] - full_m3).max() > 0:
                effects[:HEADROOM] += np.maximum(over_m3, 0) * self._turned[j, k, :HEADROOM]
        for own_m3, knots_m3, at_knots in zip(
            ends_m3, self._knots_m3[j], self._at_knots[j], strict=True
        ):
            costs += np.interp(own_m3, knots_m3, at_knots)
        if self._near_limit[j]:
            lack = np.maximum(HEADROOM_KEPT * self._horizon.recedes - effects[HEADROOM], 0)
            costs += hours * self._fault_price * lack
        return ends_m3, costs

    def _used(self, j: int) -> Floats:
        """[state, row of the sums]"""
        sums = self._task.sums
        return np.asarray(self._task.group.readings[j][:, sums.quantity] * sums.weights[:, j])

    def _count_sums(self, j: int, room: Floats, costs: Floats) -> Floats:
        """Adds the excess of each row that ends here to `costs`. Returns what the rest may cost."""
        sums, used, closing = self._task.sums, self._used(j), self._closing[j]
        if closing.any():
            over = np.maximum(used[:, closing] - room[:, None, closing], 0)
            costs += over @ sums.price[closing]
            costs += (over > 1e-6) @ sums.breach[closing]
        value = sums.value * (self._open[j] & ~closing)
        return np.asarray(used @ value - (room @ value)[:, None])

    def _survivors(self, j: int, ends_m3: Floats, costs: Floats, history: Ints) -> Ints:
        """The partial plans to keep, as flat indexes. Those of unlike `history` never compete."""
        plans, states = costs.shape
        ends_m3 = ends_m3.reshape(len(ends_m3), plans * states)
        score = costs.ravel() - self._task.water_value[j] @ ends_m3
        alive = np.flatnonzero(score < score.min() + self._hopeless)
        score, own_m3 = score[alive], ends_m3[:, alive]
        own_m3 -= own_m3.min(axis=1, keepdims=True)
        spread_m3 = np.maximum(own_m3.max(axis=1), self._task.band_m3[: self._own] / 10)
        places = own_m3 / (1.0001 * spread_m3[:, None])
        across = CELLS[min(self._own, len(CELLS) - 1)] * self._breadth ** (1 / max(self._own, 1))
        kinds = alive % states + states * history[alive // states]
        best = _least_of_each(self._cells(kinds, places, round(across)), score)
        later = not self._final and self._horizon.edges_s[j] >= DAY_S
        most = self._breadth * MOST_PLANS[int(later)]
        if len(best) > most:
            score, spent = score[best], history[alive[best] // states] // states
            # The water's value may be far off, so some plans are kept at every volume.
            for kinds, share in ((0 * spent, 2), (spent, 3))[: 1 if self._horizon.recedes else 2]:
                cells = self._cells(kinds, places[:, best], max(round(across / share), 2))
                score[_least_of_each(cells, score)] -= self._hopeless / 1000
            best = best[score.argpartition(most)[:most]]
        return np.asarray(alive[best])

    def _cells(self, kinds: Ints, places: Floats, across: int) -> Ints:
        """A number for each plan, from its kind and its `places` [tank, plan] between 0 and 1.

        On tables the lowest volume has a cell of its own. At one price the fuller plan wins each
        cell, so the plans that draw a tank down would otherwise die out, slot by slot.
        """
        for own in places * across:
            cell = np.ceil(own) if self._exact else own
            kinds = kinds * (across + self._exact) + cell.astype(int)
        return kinds % MOST_CELLS


def _least_of_each(cells: Ints, score: Floats) -> Ints:
    least = np.full(cells.max() + 1, np.inf)
    np.minimum.at(least, cells, score)
    return np.flatnonzero(score == least[cells])


def _penalty_curves(task: Task, hours: Floats) -> tuple[Floats, Floats]:
    """[slot, tank, knot]: volumes, and the slot's penalty at each. It is straight between them."""
    far_m3 = OUT_OF_REACH * task.band_m3
    offsets_m3 = (task.bounds_m3 * [[[-1]], [[1]]] - task.around_m3[0]).clip(-far_m3, far_m3)
    ends_m3 = np.broadcast_to([-far_m3, far_m3], (len(hours), 2, len(far_m3)))
    knots_m3 = task.around_m3[0] + np.sort(
        np.hstack([offsets_m3[:, 0], offsets_m3[:, 1], ends_m3]), axis=1
    )
    each = [
        (outside_m3(task.bounds_m3, m3) * task.per_m3h).sum(axis=1)
        for m3 in knots_m3.swapaxes(0, 1)
    ]
    return knots_m3.swapaxes(1, 2).copy(), np.stack(each, axis=2) * hours[:, None, None]


def _integrated(task: Task, hours: Floats, lateness: Floats) -> tuple[Floats, Floats]:
    """From the task's rates and slopes to a slot's end volumes, cost and mean headroom, as
    volume @ weights[slot, rate] + offsets[slot, rate].

    Flows are those of the levels `lateness` into the slot, or at its end where tanks even out
    within it.
    """
    hours, slopes, same = hours[:, None, None], task.slopes, np.eye(task.slopes.shape[2])
    inflows, others = slopes[..., :COST] * hours[..., None], slopes[..., COST:]
    stiff = np.abs(inflows).max(axis=(2, 3), initial=0) > 1
    late = np.where(stiff, 1, lateness[:, None])[..., None, None]
    around_m3 = task.around_m3[:, None, None]
    rates = task.rates - ((around_m3[:-1] + late * np.diff(around_m3, axis=0)) @ slopes)[:, :, 0]
    implicit = np.linalg.inv(same - late * inflows) if inflows.any() else same + inflows
    carry = (same + (1 - late) * inflows) @ implicit
    gain_m3 = (rates[..., :COST] * hours)[:, :, None] @ implicit
    weights = np.concatenate([carry, (same + late * (carry - same)) @ others], axis=-1)
    offsets = np.concatenate([gain_m3, rates[:, :, None, COST:] + late * gain_m3 @ others], axis=-1)
    for part in (weights, offsets):
        part[..., COST] *= hours
    return weights.transpose(0, 3, 2, 1).copy(), offsets.transpose(0, 3, 2, 1).copy()


def _turned_away(when_full: Floats) -> Floats:
    """[slot, state, full tank, rate], for each m3.

    A state that did not fill the tank where it was measured takes the flows of one that did, at no
    cost. Failing that, the water is lost.
    """
    shut_m3h = -np.einsum("jskk->jsk", when_full[..., : when_full.shape[2]])[..., None]
    measured, per_m3 = shut_m3h > 1e-6, when_full / shut_m3h.clip(1e-6)
    lost = -np.eye(*when_full.shape[2:])
    first = np.take_along_axis(np.where(measured, per_m3, lost), measured.argmax(1)[:, None], 1)
    first[..., COST:] = 0
    return np.where(measured, per_m3, first)
