"""The volumes that a plan aims for, and the problem as the linear planner takes it."""

from copy import copy
from typing import NamedTuple

import numpy as np

from mpcd_models.planners.linear.horizon import INNER_MARGIN, Horizon, outside_m3
from mpcd_models.planners.linear.penalties import Penalties
from mpcd_models.planners.linear.plant import COST, LinearPlant
from mpcd_models.profile import Floats

ROOM = 0.5
"""In slots of a tank's largest pump: what is left for its whole runs while it has none."""
NEEDED, WANTED = range(2)
"""Of the end targets. Only the first is worth a higher peak."""


class Targets:
    def __init__(self, plant: LinearPlant, horizon: Horizon, penalties: Penalties) -> None:
        problem = horizon.problem
        self.bounds_m3 = bounds_m3 = horizon.bounds_m3.copy()
        """As the horizon's."""
        self.ends_m3 = np.array([horizon.end_m3] * 2)
        self.end_prices = np.full(self.ends_m3.shape, penalties.end_per_m3)
        """Both [(needed, wanted), tank]"""
        bounds_m3[:, 1, INNER_MARGIN] = np.minimum(bounds_m3[:, 1, INNER_MARGIN], plant.full_m3)
        singles = np.vstack([g.change[0, g.counts.sum(axis=1) <= 1, :COST] for g in plant.groups])
        self.room_m3 = (ROOM * horizon.hours.max() * np.abs(singles).max(axis=0, initial=0)).clip(
            max=np.minimum(problem.plant.max_m3 - horizon.end_m3, problem.plant.band_m3).clip(0) / 3
        )
        """By tank: what its whole runs may need inside its limits."""
        if horizon.recedes:
            # To end as it began shows that the peaks are enough. To end higher is needed only once.
            self.ends_m3[NEEDED] = np.minimum(horizon.end_m3, horizon.problem.initial_m3)

    def outside_m3(self, volume_m3: Floats) -> Floats:
        return outside_m3(self.bounds_m3, volume_m3)


class LinearProblem(NamedTuple):
    plant: LinearPlant
    horizon: Horizon
    penalties: Penalties
    targets: Targets

    @classmethod
    def of(cls, plant: LinearPlant, horizon: Horizon, penalties: Penalties) -> "LinearProblem":
        return cls(plant, horizon, penalties, Targets(plant, horizon, penalties))

    def overshoot(self, water_value: Floats) -> tuple[Floats, Floats]:
        """By tank: how far a controller's long last slots may take it past its end target, and
        what each such m3 is worth, from the relaxation's `water_value`. Were it worth nothing, a
        plan would start a pump now only to hit that target exactly."""
        worth = water_value[-1].clip(0, self.penalties.dearest_m3) * self.horizon.recedes
        return 2 * self.targets.room_m3, worth

    def with_room(self, room_m3: Floats | float) -> "LinearProblem":
        """With each tank's limits and end targets so much further in."""
        roomy = copy(self.targets)
        roomy.bounds_m3, roomy.ends_m3 = roomy.bounds_m3 - room_m3, roomy.ends_m3 + room_m3
        return self._replace(targets=roomy)
