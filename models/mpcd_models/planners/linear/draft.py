"""A plan in which some groups have whole runs, and the task that it leaves for the next group.

Groups that are not yet rounded keep their shares from the LP. The next group may use water that
they need, for a small penalty, since they can still adapt. Rounded groups no longer change.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mpcd_models.planners.linear.horizon import GRAVITIES, MARGIN
from mpcd_models.planners.linear.model import Relaxation
from mpcd_models.planners.linear.penalties import HEDGE_H, RATIO
from mpcd_models.planners.linear.plant import COST, HEADROOM, Group
from mpcd_models.planners.linear.targets import WANTED, LinearProblem
from mpcd_models.planners.linear.whole_runs import Runs, Sums, Task
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.rules.limits import Limit
from mpcd_models.rules.priorities import Priority

AFFECTED = 0.5
"""A group's search tracks any other tank that it can move by this share of its band in a day."""
FORBIDDEN = 1e5
"""The penalty for a state that a hold rules out, as a multiple of that for a refused switch."""


class Draft:
    def __init__(
        self,
        linear: LinearProblem,
        relaxation: Relaxation,
        shares: Sequence[Floats],
        volume_m3: Floats,
    ) -> None:
        """`shares` are by group, slot and state, and `volume_m3` [slot, tank] has come of them."""
        self.linear, self.relaxation, self._groups = linear, relaxation, linear.plant.groups
        self.shares, self.volume_m3 = list(shares), volume_m3.copy()
        self.to_come = set[int]()
        self._tanks = [_affected(g, linear.horizon.problem.plant.band_m3) for g in self._groups]

    def take(self, g: int, runs: Runs) -> None:
        before_m3h = self._rates([g])[:, :COST]
        self.shares[g] = np.eye(self.shares[g].shape[1])[runs.states]
        gained_m3 = (self._rates([g])[:, :COST] - before_m3h) * self.linear.horizon.hours[:, None]
        self.volume_m3 = np.minimum(self.volume_m3 + gained_m3.cumsum(0), self.linear.plant.full_m3)
        self.volume_m3[:, self._tanks[g]] = runs.volume_m3

    def neighbours(self, g: int) -> list[int]:
        """The other groups that share a tank or a limit with this one."""
        groups = self._groups
        return [
            other
            for other in self._others(g)
            if set(self._tanks[g]) & set(self._tanks[other])
            or (groups[g].moves & groups[other].moves).any()
        ]

    def affects(self, groups: Iterable[int], limit: Limit) -> bool:
        q = self.linear.horizon.quantities.index(limit.quantity)
        return any(self._groups[g].moves[q] for g in groups)

    def readings(self, g: int, limit: Limit) -> tuple[Floats, Floats]:
        """The limit's quantity, times its side: [slot, state of the group] with the least that the
        groups to come could add, and by slot how much more they add as they stand."""
        q, side = self.linear.horizon.quantities.index(limit.quantity), limit.side
        done = (other for other in self._others(g) if other not in self.to_come)
        given = side * (self.linear.plant.readings[:, q] + self._reading(done, q))
        least = np.zeros_like(given)
        for other in (self._groups[o] for o in self.to_come):
            least += np.where(other.allowed, side * other.readings[..., q], np.inf).min(axis=1)
        own = side * self._groups[g].readings[..., q] + (given + least)[:, None]
        return own, side * self._reading(self.to_come, q) - least

    def _others(self, g: int) -> list[int]:
        return [other for other in range(len(self._groups)) if other != g]

    def _rates(self, groups: Iterable[int]) -> Floats:
        """[slot, rate]: what these groups change, as they stand."""
        parts = (np.einsum("js,jsf->jf", self.shares[g], self._groups[g].change) for g in groups)
        return np.asarray(sum(parts, 0 * self.linear.plant.base))

    def _reading(self, groups: Iterable[int], q: int) -> Floats:
        felt = (g for g in groups if self._groups[g].readings[..., q].any())
        parts = ((self.shares[g] * self._groups[g].readings[..., q]).sum(axis=1) for g in felt)
        return np.asarray(sum(parts, 0 * self.linear.horizon.hours))

    def task(self, g: int) -> Task:
        plant, horizon, penalties, targets = self.linear
        group, tanks = self._groups[g], self._tanks[g]
        own, others = list(group.tanks), tanks[len(group.tanks) :]
        bought = self.relaxation.water_value.copy()
        bought[:, own] = 0

        def narrowed(rates: Floats) -> Floats:
            """To the task's tanks, and with other tanks' water in the cost."""
            kept = rates[..., [*tanks, COST, HEADROOM]]
            kept[..., COST] -= np.einsum("j...k,jk->j...", rates[..., :COST], bought)
            return kept

        rates, per_m3, when_full = map(narrowed, (group.change, group.per_m3, group.when_full))
        rest = plant.base + self._rates(self._others(g))
        # Another group's tank goes on as it stands, but for what this group changes.
        risen_m3 = np.diff(self.volume_m3, axis=0, prepend=plant.around_m3[:1])[:, others]
        rest[:, others] = risen_m3 / horizon.hours[:, None] - self._rates([g])[:, others]
        rest[:, COST] = 0
        rates += rest[:, None, [*tanks, COST, HEADROOM]]
        rates[..., COST] += sum(self._surcharges(g))
        per_m3[..., COST] -= penalties.fuller_m3h[own]
        end_prices = targets.end_prices[:, tanks] * (np.isin(tanks, own) | (not horizon.recedes))
        per_m3h, full_m3 = penalties.per_m3h[:, tanks], plant.full_m3[tanks]
        shared = [any(k in self._tanks[other] for other in self.to_come) for k in tanks]
        room_m3 = targets.room_m3[tanks] * shared * (plant.exact and not horizon.recedes)
        for i, k in enumerate(tanks):
            if any(self._makes_way(other, g, k) for other in self.to_come):
                per_m3h[:, i] = penalties.borrowed_m3h * (np.r_[GRAVITIES] != MARGIN)
                end_prices[:, i] = end_prices[:, i].clip(
                    max=penalties.borrowed_m3h * RATIO * HEDGE_H
                )
                if k not in own:  # the pumps that fill it can always stop
                    full_m3[i] = min(full_m3[i], targets.bounds_m3[:, 1, :, k].min())
        over_m3, worth = (
            each[tanks] for each in self.linear.overshoot(self.relaxation.water_value)
        )
        ends_m3 = targets.ends_m3[:, tanks] + room_m3
        return Task(
            group=group,
            around_m3=plant.around_m3[:, tanks],
            rates=rates,
            slopes=np.pad(per_m3, [(0, 0), (0, 0), (0, len(others)), (0, 0)]),
            when_full=when_full,
            full_m3=full_m3,
            band_m3=horizon.problem.plant.band_m3[tanks],
            bounds_m3=targets.bounds_m3[..., tanks] - room_m3,
            per_m3h=per_m3h,
            ends_m3=np.vstack([ends_m3, ends_m3[WANTED] + over_m3]),
            end_prices=np.vstack([end_prices, worth * np.isin(tanks, own)]),
            water_value=self.relaxation.water_value[:, own],
            sums=self._sums(g),
        )

    def _makes_way(self, other: int, g: int, k: int) -> bool:
        """Whether group `other` may yet mend tank k for group g: by filling it, if g does not, or
        else by drawing on it from further downstream."""
        fills = k in self._groups[other].tanks
        if k not in self._groups[g].tanks:
            return fills
        return not fills and k in self._tanks[other] and other < g

    def _surcharges(self, g: int) -> Iterator[Floats]:
        """[slot, state]: group g's penalties per hour, for holds, caps and leaving the running
        plan."""
        (plant, horizon, penalties, _), group = self.linear, self._groups[g]
        yield penalties.move * horizon.soon[:, None] * (1 - group.running)
        yield FORBIDDEN * penalties.refused * ~group.allowed
        yield penalties.refused * group.too_soon / horizon.hours[:, None]
        for limit in (limit for limit in horizon.rates if self.affects([g], limit)):
            (readings, to_come), ruled = self.readings(g, limit), limit.priority is not None
            readings += ruled * plant.reading_error * np.abs(readings)
            over = readings - horizon.tightest[limit][:, None]
            yield penalties.per_hour(limit)[:, None] * (over + to_come[:, None]).clip(0)
            yield ruled * penalties.over_cap * (over > limit.tolerance)

    def _sums(self, g: int) -> Sums:
        plant, horizon, penalties, _ = self.linear
        parts = [Sums.none(len(horizon.hours))]
        for limit, value in zip(horizon.sums, self.relaxation.sum_prices, strict=True):
            if self.affects([g], limit):
                q, rows = horizon.quantities.index(limit.quantity), len(value)
                weights = limit.side * limit.step_weights(horizon.edges_s)
                rest = plant.readings[:, q] + self._reading(self._others(g), q)
                room = limit.side * (limit.bound - limit.offset) - weights @ rest
                ruled = (limit.priority or 0) >= Priority.OPERATING_RULE
                breaks = ruled and not self.affects(self.to_come, limit)
                each = q, penalties.of(limit), breaks * penalties.broken_rule
                parts.append(Sums(weights, room, value, *(np.full(rows, one) for one in each)))
        return Sums(*map(np.concatenate, zip(*parts, strict=True)))


def _affected(group: Group, band_m3: Floats) -> list[int]:
    """The tanks that a group fills, and then the others that its search must track."""
    moved_m3 = np.ptp(group.change[..., :COST], axis=1).mean(axis=0) * DAY_S / HOUR_S
    moved = np.flatnonzero(moved_m3 > AFFECTED * band_m3).tolist()
    return list(dict.fromkeys([*group.tanks, *moved]))
