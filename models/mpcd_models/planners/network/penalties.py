"""What it costs the search to break each limit, in proportion to how far it is broken."""

from copy import copy

import numpy as np

from mpcd_models.hydraulics.network import LEVEL_TOLERANCE_M
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints
from mpcd_models.trajectory import Trajectory
from mpcd_models.violations import TOLERANCE_M3, tank_bounds_m3

WATER = 30.0
"""A m3 outside a limit, in units of the mean cost of a m3 of demand."""
MARGIN = 0.4
"""The same for a m3 inside the margin, as a share of that."""
HARDEST = 250
"""Times the penalty for the margin; a limit that is broken even then cannot be kept."""
SERVICE = 10.0
"""Dead-heading, or a metre of pressure lacking, in units of the mean cost of the same time."""
HALT = 0.01
"""Each failure of EPANET to balance the network, as a share of a typical cost."""
WORST_LACK_M = 10.0
"""EPANET gives a node that is cut off a pressure of minus millions."""


class Penalties:
    def __init__(self, problem: Problem, typical_cost: float) -> None:
        self._problem, hydraulics, plant = problem, hydraulics_of(problem), problem.plant
        self.typical_cost = typical_cost
        self.low_m3, self.high_m3, self.end_m3 = tank_bounds_m3(problem)
        self.careful_m3 = np.where(problem.margin_m3 > 0, plant.min_m3 + problem.margin_m3, -np.inf)
        self.high_careful_m3 = self.high_m3 - problem.margin_m3
        drawn_m3 = max(problem.step_demand_m3.sum(), (plant.max_m3 - plant.min_m3).sum() / 10)
        self.per_m3 = np.full(len(plant.tanks), WATER * typical_cost / drawn_m3)
        self.per_margin_m3 = MARGIN * self.per_m3
        self.per_service_hour = SERVICE * typical_cost / problem.step_hours.sum()
        self.start_breach = 0.05 * typical_cost
        self._floor_m = np.array(list(hydraulics.min_pressure_m.values())) - LEVEL_TOLERANCE_M
        self._source_m3h = plant.max_source_m3h + TOLERANCE_M3
        self._dead_allowed_h = np.array(
            [hydraulics.dead_head_allowed_s.get(pump, 0) / HOUR_S for pump in plant.pumps]
        )
        self.start_costs = np.array([station.start_cost for station in plant.stations])
        self._minutes_s = np.arange(0, problem.duration_s, 60)
        self._allowed = np.column_stack(
            [problem.starts_allowed(p, self._minutes_s) for p in plant.pumps]
        )

    def hardened(self, tanks: Bools) -> "Penalties":
        """For tanks whose limits were cheaper to break than to keep."""
        harder = copy(self)
        harder.per_m3 = np.minimum(
            self.per_m3 * np.where(tanks, 4, 1), HARDEST * self.per_margin_m3
        )
        return harder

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
        volume_m3 = run.volume_m3
        outside_m3 = np.maximum(self.low_m3 - volume_m3[1:], volume_m3[1:] - self.high_m3).max(
            axis=0
        )
        return np.asarray(np.maximum(outside_m3, self.end_m3 - volume_m3[-1]).clip(0))

    def dares_soon(self, run: Trajectory) -> bool:
        """Whether a tank sinks into its margin in the part of a plan that will be carried out."""
        soon_m3 = run.volume_m3[run.edges_s <= self._problem.edges_s[:3][-1]]
        floor_m3 = np.minimum(self.careful_m3, soon_m3[0]) - self._problem.margin_m3 / 20
        return bool((soon_m3 < floor_m3).any())

    def score(self, run: Trajectory) -> tuple[float, float, int, Floats]:
        """The cost, that with penalties, the number of limits broken, and the excess starts."""
        assert run.service
        problem, hours, seconds = self._problem, run.hours, run.edges_s[:-1]
        started = problem.started(run.running)
        cost = hours @ (run.power_kw * problem.prices.at(seconds)).sum(axis=1)
        cost += started.sum(axis=0) @ self.start_costs

        firsts = np.minimum(
            np.searchsorted(run.edges_s[1:], problem.edges_s[:-1], "right"), len(hours) - 1
        )
        lowest_m3 = np.minimum.reduceat(run.volume_m3[1:], firsts)
        highest_m3 = np.maximum.reduceat(run.volume_m3[1:], firsts)
        outside_m3 = np.maximum(self.low_m3 - lowest_m3, 0) + np.maximum(
            highest_m3 - self.high_m3, 0
        )
        short_m3 = np.maximum(self.end_m3 - run.volume_m3[-1], 0)
        daring_m3 = np.maximum(self.careful_m3 - lowest_m3, 0)
        daring_m3 += np.maximum(highest_m3 - self.high_careful_m3, 0)

        headroom = self.headroom(run.service.pressure_m, run.source_m3h)
        dead = hours @ run.service.dead_head > self._dead_allowed_h + 1e-9
        service = hours @ self.service_rate(headroom, run.service.dead_head & dead)
        merit = cost + service + self.per_m3 @ (outside_m3.sum(axis=0) + short_m3)
        merit += self.per_margin_m3 @ daring_m3.sum(axis=0)
        merit += HALT * self.typical_cost * len(run.service.halts_s)
        breaches = (
            len(run.service.halts_s)
            + outside_m3.any(axis=0).sum()
            + (short_m3 > 0).sum()
            + (service > 0)
        )
        return float(cost), float(merit), int(breaches), self.excess_starts(started, seconds)
