"""What it costs the search to break each limit, in proportion to how far it is broken."""

from collections import Counter
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd_models.hydraulics.gauges import Gauges, states_of
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.run import own_losses_m3
from mpcd_models.hydraulics.timetable import Simulated
from mpcd_models.planners.linear.penalties import BROKEN_RULE
from mpcd_models.planners.network.limits import NetworkLimits
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints
from mpcd_models.rules import losses, security, tank_band
from mpcd_models.rules.limits import Limit, RateLimit, VolumeLimit
from mpcd_models.rules.priorities import Priority
from mpcd_models.rules.starts import StartLimit
from mpcd_models.trajectory import Trajectory

EMPTY_M3 = 30.0
"""The penalty for a m3 below a tank's minimum, in mean costs of a m3 of demand."""
RANK_RATIO = 1.32
"""The factor between priorities' penalties. It is small, as steep penalties stall retiming."""
HARDEST = 100
"""A penalty is hardened up to this many times. A limit that is broken even then is given up."""
FAULT_HOUR = 10.0
"""The penalty for an hour without flow, or a metre of pressure short, in mean hourly costs."""


@dataclass(frozen=True)
class Trial(Simulated):
    cost: float
    """The bill, and the price of the tanks' flow weights."""
    merit: float
    """Cost and penalties, apart from those for too many starts."""
    breaches: int
    """The number of broken limits, apart from those on starts."""
    excess_starts: Floats
    """By pump."""
    severity: tuple[int, ...]

    @property
    def valid(self) -> bool:
        return not any(self.severity)

    def keeps(self, priority: Priority) -> bool:
        """Whether it keeps all limits of that priority and above."""
        return not any(self.severity[: list(Priority).index(priority) + 1])

    def __str__(self) -> str:
        return f"cost {self.cost:.2f}, with penalties {self.merit:.2f}, broken {self.severity}"


class Penalties:
    def __init__(self, problem: Problem, typical_cost: float, typical_kw: float = 1.0) -> None:
        self._problem, plant, hours = problem, problem.plant, problem.step_hours.sum()
        self.typical_cost, self._typical_kw = typical_cost, typical_kw
        self.limits, self.start_limit = NetworkLimits(problem), StartLimit(problem)
        self._least_size = typical_cost / 2 if problem.prices.values.min() < 0 else 0.0
        self.low_m3, self.high_m3, self.end_m3 = tank_band.bounds_m3(problem)
        drawn_m3 = max(problem.step_demand_m3.sum(), plant.band_m3.sum() / 10)
        first = EMPTY_M3 * typical_cost / drawn_m3 + EMPTY_M3 * plant.flow_weights.max()
        per_fault_hour = FAULT_HOUR * typical_cost / hours
        self.gauges = Gauges(problem, self.limits.quantities, per_fault_hour, first)
        self.per_m3 = np.full(len(plant.tanks), first)
        self._hardest = HARDEST * first
        self._m3_per_kwh = drawn_m3 / (typical_kw * hours)
        self.per_start = BROKEN_RULE * typical_cost
        allowed_s = hydraulics_of(problem).dead_head_allowed_s
        self._dead_allowed_h = np.array([allowed_s.get(p, 0) / HOUR_S for p in plant.pumps])

    @cached_property
    def own_lost_m3(self) -> Floats:
        return own_losses_m3(self._problem)

    def size(self, cost: float) -> float:
        """The size of a cost, for relative gains. Negative prices can leave the cost near 0."""
        return max(abs(cost), self._least_size)

    def per_tank(self, priority: Priority) -> Floats:
        """By tank: the penalty for a m3 beyond a limit of that priority."""
        ratio = RANK_RATIO if self.limits.ranked else 1.0
        return self.per_m3 * priority.weight(ratio) / Priority.SUPPLY.weight(ratio)

    def of(self, limit: Limit) -> float:
        """The penalty for each unit beyond a limit, or a charge's own price."""
        series, (first, *_), _ = limit.quantity
        if limit.priority is None or series == "starts":
            return limit.price or self.per_start
        per_m3 = float(self.per_tank(limit.priority)[first if series == "volume_m3" else 0])
        return float(per_m3 * self._m3_per_kwh) if series == "power_kw" else per_m3

    def volume_limits(self, top_m3: Floats) -> list[VolumeLimit]:
        """All limits on volume, with the tanks' tops no higher than `top_m3`."""
        bounds_m3 = np.array([self.low_m3, np.minimum(self.high_m3, top_m3), self.end_m3])
        return [*tank_band.within(self._problem, bounds_m3), *self.limits.volumes]

    def gauge(self, limit: Limit) -> int:
        return self.gauges.quantities.index(limit.quantity)

    def over(self, limit: RateLimit, values: Floats, most: Floats | float) -> Floats:
        """The penalty per hour for these values. `most` is the limit's side times its bound."""
        ruled = limit.priority is not None
        over = np.maximum(limit.side * values - most - ruled * limit.tolerance, 0)
        touched: Floats = ruled * BROKEN_RULE * self._typical_kw * (over > 0)
        return np.asarray(self.of(limit) * (over + touched))

    def rate(self, limits: list[RateLimit], seconds: Ints | Floats, readings: Floats) -> Floats:
        """The penalties and charges per hour, from `readings[..., second, gauge]`."""
        rate = np.zeros(readings.shape[:-1])
        for limit in limits:
            most = limit.side * limit.bound.at(seconds)[..., 0]
            price = limit.prices.at(seconds)[..., 0] if limit.prices else 1
            rate += price * self.over(limit, readings[..., self.gauge(limit)], most)
        return rate

    def hardened(self, tanks: Bools, times: float = 4) -> "Penalties":
        """A copy with higher penalties for tanks whose limits were cheaper to break than keep."""
        harder = copy(self)
        if self.limits.ranked:
            # All together, so that they keep their order.
            tanks = np.full_like(tanks, tanks.any())
        harder.per_m3 = np.minimum(self.per_m3 * np.where(tanks, times, 1), self._hardest)
        return harder

    def excess_starts(self, timetable: Floats | Bools, seconds: Ints) -> Floats:
        """By pump, from [interval, pump or decision]."""
        started = self._problem.started(timetable[:, : len(self._problem.plant.pumps)] > 0)
        return np.asarray(self.start_limit.excess(started, seconds).max(axis=0))

    def breach_m3(self, run: Trajectory) -> Floats:
        """The furthest that each tank is outside any of its limits."""
        volume_m3 = run.volume_m3[1:]
        outside_m3 = np.maximum(self.low_m3 - volume_m3, volume_m3 - self.high_m3).max(axis=0)
        return np.asarray(np.maximum(outside_m3, self.end_m3 - volume_m3[-1]).clip(0))

    def enters_margin_soon(self, run: Trajectory) -> bool:
        """Whether a tank goes further into it in the part of a plan that will be carried out."""
        soon_s = self._problem.edges_s[:3][-1]
        for limit in (x for x in self.limits.volumes if x.name == "margin" and x.from_s <= soon_s):
            seconds = limit.moments_s(run.edges_s)
            room_m3 = limit.room_m3(run, seconds[seconds <= soon_s])
            floor_m3 = min(room_m3[0], 0) if limit.from_s == 0 else 0
            if room_m3.min() < floor_m3 - self._problem.margin_m3[limit.tank] / 20:
                return True
        return False

    def _rules(self, run: Trajectory) -> list[tuple[Limit, float]]:
        """Each rule with its penalty, which grows with the depth and the length of a breach."""
        found: list[tuple[Limit, float]] = []
        for cap in (limit for limit in self.limits.rates if limit.priority is not None):
            rates = self.over(cap, cap.quantity.of(run), cap.tightest(run.edges_s))
            found.append((cap, float(run.hours @ rates)))
        for total in (limit for limit in self.limits.sums if limit.priority is not None):
            excess = np.maximum(total.excess(run) - total.tolerance, 0)
            found.append((total, self.of(total) * excess.sum()))
        for limit in self.limits.volumes:
            seconds = limit.moments_s(run.edges_s)
            if (past_m3 := np.maximum(-limit.room_m3(run, seconds), 0)).any():
                lasting = (past_m3[1:] + past_m3[:-1]) @ np.diff(seconds) / (2 * HOUR_S)
                found.append((limit, self.of(limit) * (past_m3.max() + lasting)))
        return found

    def _outside_m3(self, run: Trajectory) -> Floats:
        """[kind of `tank_band`, tank]: each step's furthest beyond the limit, added up."""
        ends_s, volume_m3 = run.edges_s[1:], run.volume_m3[1:]
        firsts = np.searchsorted(ends_s[:-1], self._problem.edges_s[:-1], "right")
        under_m3 = self.low_m3 - np.minimum.reduceat(volume_m3, firsts)
        over_m3 = np.maximum.reduceat(volume_m3, firsts) - self.high_m3
        short_m3 = self.end_m3 - volume_m3[-1:]
        return np.array([np.maximum(m3, 0).sum(axis=0) for m3 in (under_m3, over_m3, short_m3)])

    def scored(self, timetable: Floats, run: Trajectory) -> Trial:
        problem, gauges, states, hours = self._problem, self.gauges, states_of(run), run.hours
        cost = gauges.billed(run)
        cost += problem.started(run.running).sum(axis=0) @ problem.plant.start_costs
        cost += sum(limit.cost(run) for limit in self.limits.charges)
        # Of the time without flow, only what is beyond the allowance is charged.
        dead_h = hours @ states.dead_head
        dead = (dead_h > self._dead_allowed_h + 1e-9) * (
            1 - self._dead_allowed_h / dead_h.clip(1e-9)
        )
        faults = hours @ gauges.fault_rate(states, states.dead_head * dead)
        halts = len(states.halts_s)
        merit = cost + faults + BROKEN_RULE * self.typical_cost * halts
        broken = Counter[Priority | None]()
        kinds = zip(tank_band.KINDS.values(), self._outside_m3(run), strict=True)
        for (_, priority, _), outside_m3 in kinds:
            merit += self.per_tank(priority) @ outside_m3
            broken[priority] += int(np.count_nonzero(outside_m3))
        lost_m3 = losses.excess_m3(run, self.own_lost_m3)
        for (priority, _), m3 in zip(losses.KINDS.values(), lost_m3.tolist(), strict=True):
            merit += self.per_tank(priority).max() * m3
            broken[priority] += m3 > 0
        for limit, penalty in self._rules(run):
            merit += penalty
            broken[limit.priority] += int(
                penalty > 0 and limit.name not in ("margin", security.NAME)
            )
        breaches = halts + broken.total() + bool(faults)
        excess = self.excess_starts(run.running, run.edges_s[:-1])
        broken[Priority.OPERATING_RULE] += int(np.count_nonzero(excess))
        if faults or halts:
            lacking, sources = gauges.headroom(states).min(axis=0) < 0, len(problem.plant.sources)
            broken[Priority.SUPPLY] += halts + int(lacking[: len(lacking) - sources].sum())
            broken[Priority.PLANT_LIMIT] += int(lacking[len(lacking) - sources :].sum())
            broken[Priority.DAMAGE] += int(np.count_nonzero(dead))
        severity = tuple(int(broken[priority]) for priority in Priority)
        return Trial(timetable, run, float(cost), float(merit), int(breaches), excess, severity)
