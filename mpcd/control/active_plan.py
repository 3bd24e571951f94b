"""The plan that the daemon follows, and what it expects of it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.schedule import Schedule

DEVIATION_MARGINS = 0.6
DEVIATION_SHARES = (0.02, 0.08)
"""A level is off its path by so much of its margin, within these shares of its band."""
STEERED_DEVIATION = 0.25
"""Of the band, for a tank whose pumps switch by its level."""
SHORTEST_LOSS_S = 300
"""Over less time, a sensor's noise would pass for a burst."""


@dataclass(frozen=True)
class ActivePlan:
    """It runs on a clock's `elapsed_s`, so that setting the clock switches no pump."""

    problem: Problem
    plan: Plan
    outcome: Outcome
    origin_s: float = 0.0

    @property
    def step_end_s(self) -> float:
        return self.origin_s + int(self.problem.edges_s[1])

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

    def deviations(
        self, volume_m3: Mapping[str, float], now_s: float, steered: Collection[str] = ()
    ) -> dict[str, float]:
        """The planned volume of each tank that has left its path."""
        plant = self.problem.plant
        lacking_m3, found = self._lacking_m3(volume_m3, now_s).tolist(), {}
        for tank, m3, *limits_m3 in zip(plant.tanks, lacking_m3, *self._allowed_m3, strict=True):
            limit_m3 = (
                STEERED_DEVIATION * tank.band_m3 if tank.name in steered else limits_m3[m3 > 0]
            )
            if abs(m3) > limit_m3:
                found[tank.name] = volume_m3[tank.name] + m3
        return found

    @cached_property
    def _allowed_m3(self) -> list[list[float]]:
        """[(above, below) its path, tank]"""
        problem, plant, run = self.problem, self.problem.plant, self.outcome.trajectory
        least_m3, most_m3 = (share * plant.band_m3 for share in DEVIATION_SHARES)
        # A small margin must not be spent unnoticed; none at all must not cause a plan each time.
        least_m3 = np.clip(problem.margin_m3, least_m3 / 2, least_m3)
        above_m3 = below_m3 = DEVIATION_MARGINS * problem.margin_m3
        if problem.hydraulics:
            # A model's tanks always stray, which matters only near a limit.
            soon_m3 = run.volume_m3[: np.searchsorted(run.edges_s, problem.edges_s[:3][-1]) + 1]
            spare_m3 = soon_m3.min(axis=0) - plant.min_m3 - problem.margin_m3
            above_m3, below_m3 = most_m3, below_m3 + spare_m3.clip(0)
        return list(np.clip([above_m3, below_m3], least_m3, most_m3).tolist())

    def loss_m3h(self, volume_m3: Mapping[str, float], now_s: float) -> Floats:
        """By zone: how much faster than planned it has lost water."""
        lacking_m3 = self._lacking_m3(volume_m3, now_s) @ self.problem.plant.zone_of_tanks
        return np.asarray(lacking_m3 * HOUR_S / max(now_s - self.origin_s, SHORTEST_LOSS_S))
