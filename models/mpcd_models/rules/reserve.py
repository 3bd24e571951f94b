"""A tank's reserve or ceiling at certain times: min <= volume(t) <= max, for from <= t <= until"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.rules.limits import LOWER, UPPER, Quantity, VolumeLimit
from mpcd_models.rules.priorities import Priority
from mpcd_models.rules.tank_band import with_margin

MESSAGE = "tank {subject} holds {value:.1f} m3 at hour {hour:.4g}, %s {bound:.1f} m3"


@dataclass(frozen=True)
class TankLimit:
    """Limits inside a tank's band, from `from_s` to `until_s` inclusive. They may be equal."""

    tank: int
    from_s: int
    until_s: int
    min_m3: float = -np.inf
    max_m3: float = np.inf

    def sides(self, problem: Problem) -> Iterator[VolumeLimit]:
        for name, side, word, bound_m3 in (
            ("tank_reserve", LOWER, "below", self.min_m3),
            ("tank_ceiling", UPPER, "above", self.max_m3),
        ):
            if np.isfinite(bound_m3):
                yield VolumeLimit(
                    name=name,
                    quantity=Quantity("volume_m3", (self.tank,)),
                    side=side,
                    bound=bound_m3,
                    from_s=self.from_s,
                    until_s=self.until_s,
                    priority=Priority.PLANT_LIMIT,
                    subject=problem.plant.tank_names[self.tank],
                    message=MESSAGE % word,
                )

    def limits(self, problem: Problem) -> Iterator[VolumeLimit]:
        return (limit for side in self.sides(problem) for limit in with_margin(problem, side))
