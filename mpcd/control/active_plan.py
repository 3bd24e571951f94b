"""The plan that the daemon follows, and what it expects of it."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import LOWER, VolumeLimit
from mpcd_models.schedule import Schedule

DEVIATION_MARGINS = 0.6
DEVIATION_SHARES = (0.02, 0.08)
"""A level has left its planned path when it is off by `DEVIATION_MARGINS` times its margin, plus
the room that the plan has to spare. That distance is kept within these shares of the band."""
SHORTEST_LOSS_S = 300
"""A loss of water is averaged over at least this time, or noise would look like a burst."""


@dataclass(frozen=True)
class ActivePlan:
    """Its times are the clock's `elapsed_s`, so that setting the system clock switches no pump."""

    problem: Problem
    plan: Plan
    outcome: Outcome
    origin_s: float = 0.0
    excess_m3h: Floats | float = 0.0
    """By zone: the loss of water beyond the forecast that it allows for."""

    @property
    def step_end_s(self) -> float:
        return self.origin_s + int(self.problem.edges_s[1])

    def settings(self, now_s: float) -> dict[str, float]:
        """The planned settings. They stop changing at the first step's end, for the next plan."""
        second = int(min(now_s, self.step_end_s - 1) - self.origin_s)
        edges_s, schedule = self._edges_s, self.plan.schedule
        row = bisect_right(edges_s, second, 1, len(edges_s) - 1) - 1
        return dict(zip(schedule.links, schedule.settings.values[row].tolist(), strict=True))

    def next_switch_s(self, now_s: float) -> float:
        times_s = (self.origin_s + edge_s for edge_s in self._edges_s)
        return next((time_s for time_s in times_s if time_s > now_s), math.inf)

    @cached_property
    def _edges_s(self) -> list[int]:
        return list(self.plan.schedule.settings.edges_s.tolist())

    def rest(self, from_s: float) -> Schedule | None:
        return self.plan.schedule.after(round(from_s - self.origin_s))

    def _lacking_m3(self, volume_m3: Mapping[str, float], now_s: float) -> Floats:
        edges_s, planned_m3 = self._path
        tanks = zip(self.problem.plant.tank_names, planned_m3, strict=True)
        return np.array([np.interp(now_s, edges_s, m3) - volume_m3[name] for name, m3 in tanks])

    @cached_property
    def _path(self) -> tuple[Floats, Floats]:
        run = self.outcome.trajectory
        return self.origin_s + run.edges_s.astype(float), run.volume_m3.T.copy()

    def deviations(self, volume_m3: Mapping[str, float], now_s: float) -> dict[str, float]:
        """The planned volume of each tank that has left its path."""
        lacking_m3 = self._lacking_m3(volume_m3, now_s).tolist()
        tanks = zip(self.problem.plant.tank_names, lacking_m3, self._allowed_m3, strict=True)
        return {name: volume_m3[name] + m3 for name, m3, most in tanks if abs(m3) > most[m3 > 0]}

    @cached_property
    def _allowed_m3(self) -> list[list[float]]:
        """[tank, (above, below)]: how far its volume may be from the planned path."""
        problem, run = self.problem, self.outcome.trajectory
        spare_m3 = np.full((2, len(problem.plant.tanks)), np.inf)
        for limit in (limit for limit in limits_of(problem) if isinstance(limit, VolumeLimit)):
            seconds, at = limit.moments_s(run.edges_s), (int(limit.side == LOWER), limit.tank)
            room_m3 = limit.room_m3(run, seconds[seconds <= problem.edges_s[:3][-1]])
            spare_m3[at] = room_m3.min(initial=spare_m3[at])
        least_m3, most_m3 = np.outer(DEVIATION_SHARES, problem.plant.band_m3)
        # A small margin must not be used up unnoticed, but no margin must not mean endless plans.
        least_m3 = np.clip(problem.margin_m3, least_m3 / 2, least_m3)
        allowed_m3 = DEVIATION_MARGINS * problem.margin_m3 + spare_m3.clip(0)
        return list(allowed_m3.clip(least_m3, most_m3).T.tolist())

    def loss_m3h(self, volume_m3: Mapping[str, float], now_s: float) -> Floats:
        """By zone: how much faster than planned it has lost water."""
        lacking_m3 = self._lacking_m3(volume_m3, now_s) @ self.problem.plant.zone_of_tanks
        return np.asarray(lacking_m3 * HOUR_S / max(now_s - self.origin_s, SHORTEST_LOSS_S))
