"""What it costs the search to break each limit, in proportion to how far it is broken."""

from copy import copy

import numpy as np

from mpcd_models.hydraulics.network import LEVEL_TOLERANCE_M
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.planners.network.terms import Level, Terms, Threshold
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.trajectory import Trajectory
from mpcd_models.violations import tank_bounds_m3

WATER = 30.0
"""A m3 outside a limit, in units of the mean cost of a m3 of demand."""
MARGIN = 0.4
"""The same for a m3 inside the margin, as a share of that."""
RULE, RULED_END = 0.5, 0.25
"""Likewise for a m3 beyond an operating rule, and for one short at the end where there are any."""
OVER_FLOW_WEIGHT = 20.0
"""A m3 outside a limit costs so many flow weights more, or a steady level would outrank limits."""
CAP_TOUCHED = 0.1
"""Any power over a cap counts as so much more, as a share of the typical power."""
HARDEST = 250
"""Times the penalty for the margin; a limit that is broken even then cannot be kept."""
SERVICE = 10.0
"""Dead-heading, or a metre of pressure lacking, in units of the mean cost of the same time."""
HALT = 0.01
"""Each failure of EPANET to balance the network, as a share of a typical cost."""
WORST_LACK_M = 10.0
"""EPANET gives a node that is cut off a pressure of minus millions."""


class Penalties:
    def __init__(self, problem: Problem, typical_cost: float, typical_kw: float = 1.0) -> None:
        self._problem, hydraulics, plant = problem, hydraulics_of(problem), problem.plant
        self.typical_cost, self._typical_kw, self.terms = typical_cost, typical_kw, Terms(problem)
        self._least_size = typical_cost / 2 if problem.prices.values.min() < 0 else 0.0
        self.low_m3, self.high_m3, self.end_m3 = tank_bounds_m3(problem)
        self.careful_m3 = np.where(problem.margin_m3 > 0, plant.min_m3 + problem.margin_m3, -np.inf)
        self.high_careful_m3 = self.high_m3 - problem.margin_m3
        drawn_m3 = max(problem.step_demand_m3.sum(), plant.band_m3.sum() / 10)
        self.per_m3 = np.full(len(plant.tanks), WATER * typical_cost / drawn_m3)
        self.per_m3 += OVER_FLOW_WEIGHT * plant.flow_weights.max()
        self._m3_per_kwh = drawn_m3 / (typical_kw * problem.step_hours.sum())
        self.per_margin_m3 = MARGIN * self.per_m3
        self.per_service_hour = SERVICE * typical_cost / problem.step_hours.sum()
        self.start_breach = 0.05 * typical_cost
        self._floor_m = np.array(list(hydraulics.min_pressure_m.values())) - LEVEL_TOLERANCE_M
        self._source_m3h = plant.max_source_m3h + TOLERANCE_M3
        self._dead_allowed_h = np.array(
            [hydraulics.dead_head_allowed_s.get(pump, 0) / HOUR_S for pump in plant.pumps]
        )
        self.start_costs = np.array([station.start_cost for station in plant.stations])
        minutes_s = np.arange(0, problem.duration_s, 60)
        self._allowed = np.column_stack([problem.starts_allowed(p, minutes_s) for p in plant.pumps])

    def size(self, cost: float) -> float:
        """What to take shares of. Negative prices can leave a cost near nothing."""
        return max(abs(cost), self._least_size)

    @property
    def per_end_m3(self) -> Floats:
        return RULED_END * self.per_m3 if self.terms.ruled else self.per_m3

    @property
    def per_rule_m3(self) -> float:
        return RULE * float(self.per_m3[0])

    @property
    def per_capped_kwh(self) -> float:
        return float(self.per_rule_m3 * self._m3_per_kwh)

    @property
    def tally_prices(self) -> Floats:
        assert self.terms.tallies
        return np.nan_to_num(self.terms.tallies.price, nan=self.per_rule_m3)

    def per_level_m3(self, level: Level) -> float:
        return float(self.per_margin_m3[level.tank]) if level.is_margin else self.per_rule_m3

    def over(self, threshold: Threshold, kw: Floats) -> Floats:
        """Per hour, and per unit of the threshold's price."""
        over_kw: Floats = np.maximum(kw - threshold.kw, 0)
        if not threshold.is_cap:
            return over_kw
        touched_kw = np.where(over_kw > 0, CAP_TOUCHED * self._typical_kw, 0)
        return np.asarray(self.per_capped_kwh * (over_kw + touched_kw))

    def power_rate(
        self, thresholds: list[Threshold], seconds: Ints | Floats | float, readings: Floats
    ) -> Floats:
        """Per hour, from [..., second, gauge]."""
        rate = np.zeros(readings.shape[:-1])
        for threshold in thresholds:
            price = threshold.price.at(seconds)[..., 0]
            rate += price * self.over(threshold, readings[..., threshold.gauge])
        return rate

    def hardened(self, tanks: Bools, rules: bool = False) -> "Penalties":
        """For tanks, or rules, that were cheaper to break than to keep."""
        harder = copy(self)
        if self.terms.ruled:
            # All together, so that they keep their ranks.
            tanks = np.full_like(tanks, rules or tanks.any())
        harder.per_m3 = np.minimum(
            self.per_m3 * np.where(tanks, 4, 1), HARDEST * self.per_margin_m3
        )
        return harder

    def hardest(self) -> "Penalties":
        harder = copy(self)
        harder.per_m3 = HARDEST * self.per_margin_m3
        return harder

    def narrowed(self, clearance_m3: Floats) -> "Penalties":
        """With each tank's limits and end target further in."""
        inside = copy(self)
        inside.low_m3, inside.high_m3 = self.low_m3 + clearance_m3, self.high_m3 - clearance_m3
        inside.end_m3 = self.end_m3 + clearance_m3
        return inside

    def headroom(self, pressure_m: Floats, source_m3h: Floats) -> Floats:
        """Along the last axis: metres above each pressure limit, tenths under each source's."""
        spare = 10 * (1 - source_m3h / self._source_m3h)
        both: Floats = np.concatenate([pressure_m - self._floor_m, spare], axis=-1)
        return both.clip(-WORST_LACK_M)

    def service_rate(self, headroom: Floats, dead_head: Bools) -> Floats:
        """Per hour, along the last axis."""
        lack = -headroom.min(axis=-1, initial=0)
        return np.asarray(
            self.per_service_hour * (lack + 0.1 * (lack > 0) + dead_head.sum(axis=-1))
        )

    def excess_starts(self, started: Bools, seconds: Ints) -> Floats:
        """By pump, from [interval, pump]."""
        allowed = self._allowed[seconds // 60]
        return np.asarray((started.cumsum(axis=0) - allowed).max(axis=0, initial=0))

    def breach_m3(self, run: Trajectory) -> Floats:
        """The furthest that each tank is outside any of its limits."""
        volume_m3 = run.volume_m3[1:]
        outside_m3 = np.maximum(self.low_m3 - volume_m3, volume_m3 - self.high_m3).max(axis=0)
        return np.asarray(np.maximum(outside_m3, self.end_m3 - volume_m3[-1]).clip(0))

    def dares_soon(self, run: Trajectory) -> bool:
        """Whether a tank sinks into its margin in the part of a plan that will be carried out."""
        soon_s = self._problem.edges_s[:3][-1]
        soon_m3 = run.volume_m3[run.edges_s <= soon_s]
        floor_m3 = np.minimum(self.careful_m3, soon_m3[0]) - self._problem.margin_m3 / 20
        for level in self.terms.levels:
            if level.is_margin and level.from_s <= soon_s:
                seconds = level.seconds(run.edges_s)
                room_m3 = level.room_m3(run, seconds[seconds <= soon_s])
                floor = min(room_m3[0], 0) if level.from_s == 0 else 0
                if room_m3.min() < floor - self._problem.margin_m3[level.tank] / 20:
                    return True
        return bool((soon_m3 < floor_m3).any())

    def endangers(self, run: Trajectory) -> bool:
        """Whether a tank runs empty or too full, or EPANET halts."""
        assert run.service
        outside = (run.volume_m3[1:] < self.low_m3) | (run.volume_m3[1:] > self.high_m3)
        return bool(outside.any() or run.service.halts_s)

    def _rules(self, run: Trajectory) -> tuple[float, int]:
        """The penalty, which grows with the time too, and the number broken."""
        terms, penalty, broken = self.terms, 0.0, 0
        readings = terms.readings(run.power_kw, run.source_m3h)
        for cap in (threshold for threshold in terms.thresholds if threshold.is_cap):
            if (rates := self.over(cap, readings[:, cap.gauge])).any():
                amount = float(run.hours @ (rates * cap.price.mean_over(run.edges_s)[:, 0]))
                penalty, broken = penalty + amount, broken + (amount > 0)
        if (tallies := terms.tallies) and (ruled := np.isnan(tallies.price)).any():
            excess = (tallies.of(run.edges_s, readings) - tallies.most)[ruled].clip(0)
            penalty, broken = penalty + self.per_rule_m3 * excess.sum(), broken + bool(excess.any())
        for level in terms.levels:
            seconds = level.seconds(run.edges_s)
            if (past_m3 := np.maximum(-level.room_m3(run, seconds), 0)).any():
                lasting = (past_m3[1:] + past_m3[:-1]) @ np.diff(seconds) / (2 * HOUR_S)
                penalty += self.per_level_m3(level) * (past_m3.max() + lasting)
                broken += not level.is_margin
        return float(penalty), int(broken)

    def _cost(self, run: Trajectory, started: Bools) -> float:
        problem = self._problem
        cost = run.hours @ (run.power_kw * self.terms.prices_over(run.edges_s)).sum(axis=1)
        cost += started.sum(axis=0) @ self.start_costs
        if self.terms.charged:
            cost += self.terms.cost(run)
        if (weights := problem.plant.flow_weights).any():
            cost += np.abs(np.diff(run.volume_at(problem.edges_s), axis=0)).sum(axis=0) @ weights
        return float(cost)

    def _outside_m3(self, run: Trajectory) -> tuple[Floats, Floats]:
        """By tank, each step's furthest beyond its limits added up; and the same for its margin."""
        ends_s, volume_m3 = run.edges_s[1:], run.volume_m3[1:]
        firsts = np.searchsorted(ends_s[:-1], self._problem.edges_s[:-1], "right")
        lowest_m3 = np.minimum.reduceat(volume_m3, firsts)
        highest_m3 = np.maximum.reduceat(volume_m3, firsts)

        def beyond(low_m3: Floats, high_m3: Floats) -> Floats:
            m3 = np.maximum(low_m3 - lowest_m3, 0) + np.maximum(highest_m3 - high_m3, 0)
            return np.asarray(m3.sum(axis=0))

        return beyond(self.low_m3, self.high_m3), beyond(self.careful_m3, self.high_careful_m3)

    def _service(self, run: Trajectory) -> float:
        assert run.service
        hours, dead_head = run.hours, run.service.dead_head
        unexcused = hours @ dead_head > self._dead_allowed_h + 1e-9
        headroom = self.headroom(run.service.pressure_m, run.source_m3h)
        return float(hours @ self.service_rate(headroom, dead_head & unexcused))

    def score(self, run: Trajectory) -> tuple[float, float, int, Floats]:
        """The cost, that with penalties, the number of limits broken, and the excess starts.

        The cost includes the tanks' flow weights, and the marks for turnover count as rules.
        """
        assert run.service
        started, halts = self._problem.started(run.running), len(run.service.halts_s)
        cost, service = self._cost(run, started), self._service(run)
        rules, broken_rules = self._rules(run) if self.terms.ruled else (0.0, 0)
        outside_m3, daring_m3 = self._outside_m3(run)
        short_m3 = np.maximum(self.end_m3 - run.volume_m3[-1], 0)
        short_m3 *= RULED_END if self.terms.ruled else 1

        merit = cost + rules + service + self.per_m3 @ (outside_m3 + short_m3)
        merit += self.per_margin_m3 @ daring_m3
        merit += HALT * self.typical_cost * halts
        broken_tanks = np.count_nonzero(outside_m3) + np.count_nonzero(short_m3)
        breaches = halts + broken_tanks + (service > 0) + broken_rules
        return cost, float(merit), int(breaches), self.excess_starts(started, run.edges_s[:-1])
