"""The plan that the daemon follows, and what it expects of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.schedule import Schedule

DEVIATION_MARGINS = 0.6
DEVIATION_SHARES = (0.02, 0.08)
"""A level is off its path by so much of its margin, within these shares of its band."""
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

    def settings(self, now_s: float) -> dict[str, float]:
        """Those of the first step only: the next step is the next plan's to decide."""
        return self.plan.schedule.at(min(now_s, self.step_end_s - 1) - self.origin_s)

    def next_switch_s(self, now_s: float) -> float:
        due_s = self.origin_s + self.plan.schedule.settings.edges_s.astype(float)
        return float(due_s[(now_s < due_s) & (due_s < self.step_end_s)].min(initial=np.inf))

    def rest(self, from_s: float) -> Schedule | None:
        return self.plan.schedule.after(round(from_s - self.origin_s))

    def _lacking_m3(self, volume_m3: Mapping[str, float], now_s: float) -> Floats:
        planned_m3 = self.outcome.trajectory.volume_at(np.array([now_s - self.origin_s]))[0]
        return np.asarray(planned_m3 - self.problem.plant.per_tank(volume_m3))

    def deviations(self, volume_m3: Mapping[str, float], now_s: float) -> dict[str, float]:
        """The planned volume of each tank that has left its path."""
        plant = self.problem.plant
        least_m3, most_m3 = (share * plant.band_m3 for share in DEVIATION_SHARES)
        margin_m3 = self.problem.margin_m3
        # A small margin must not be spent unnoticed; none at all must not cause a plan each time.
        least_m3 = np.clip(margin_m3, least_m3 / 2, least_m3)
        allowed_m3 = np.clip(DEVIATION_MARGINS * margin_m3, least_m3, most_m3)
        lacking_m3 = self._lacking_m3(volume_m3, now_s).tolist()
        return {
            name: volume_m3[name] + m3
            for name, m3, limit_m3 in zip(plant.tank_names, lacking_m3, allowed_m3, strict=True)
            if abs(m3) > limit_m3
        }

    def loss_m3h(self, volume_m3: Mapping[str, float], now_s: float) -> Floats:
        """By zone: how much faster than planned it has lost water."""
        lacking_m3 = self._lacking_m3(volume_m3, now_s) @ self.problem.plant.zone_of_tanks
        return np.asarray(lacking_m3 * HOUR_S / max(now_s - self.origin_s, SHORTEST_LOSS_S))
