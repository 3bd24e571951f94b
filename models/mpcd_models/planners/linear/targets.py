"""The volumes that a plan aims for: its limits, and more for errors that no later plan could mend.

A margin covers one step's error. But a tank that is filled at night has to last through a day of
errors, and while demand outruns its pumps nothing can make up for them.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from mpcd_models.planners.linear.horizon import INNER_MARGIN, MARGIN, SOON_S, Horizon, outside_m3
from mpcd_models.planners.linear.penalties import Penalties
from mpcd_models.planners.linear.plant import COST, LinearPlant
from mpcd_models.profile import Floats

WIDENING = 1.0
"""Far ahead, where forecast errors have built up, the lower margin grows by this share."""
LASTING_ERROR = 0.15
"""The share of demand, beyond the forecast, that a tank and its pumps must outlast."""

ROOM = 0.5
"""Until a tank's pumps are rounded, room is kept for this share of a slot of its largest one."""
NEEDED, WANTED = range(2)
"""The two end targets. Only the one that is needed is worth a higher peak."""


class Targets:
    def __init__(self, plant: LinearPlant, horizon: Horizon, penalties: Penalties) -> None:
        problem = horizon.problem
        self.bounds_m3 = bounds_m3 = horizon.bounds_m3.copy()
        """The horizon's bounds on volumes, widened for lasting errors."""
        self.ends_m3 = np.array([horizon.end_m3] * 2)
        self.end_prices = np.full(self.ends_m3.shape, penalties.end_per_m3)
        """Both [(needed, wanted), tank]"""
        bounds_m3[:, 1, INNER_MARGIN] = np.minimum(bounds_m3[:, 1, INNER_MARGIN], plant.full_m3)
        singles = np.vstack([g.change[0, g.counts.sum(axis=1) <= 1, :COST] for g in plant.groups])
        self.room_m3 = (ROOM * horizon.hours.max() * np.abs(singles).max(axis=0, initial=0)).clip(
            max=np.minimum(problem.plant.max_m3 - horizon.end_m3, problem.plant.band_m3).clip(0) / 3
        )
        """By tank: what its whole runs may need inside its limits."""
        if not horizon.recedes:
            return
        grown = 1 - np.exp(-horizon.edges_s[1:] / SOON_S)
        widened_m3 = bounds_m3[:, 0, MARGIN] - WIDENING * np.outer(grown, problem.margin_m3)
        bounds_m3[:, 0, MARGIN] = np.minimum(widened_m3, -_viable_m3(plant, horizon))
        # To end as it began shows that the peaks are enough. To end higher is needed only once.
        self.ends_m3[NEEDED] = np.minimum(horizon.end_m3, problem.initial_m3)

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
        """The same problem, with each tank's limits and end targets `room_m3` tighter."""
        roomy = copy(self.targets)
        roomy.bounds_m3, roomy.ends_m3 = roomy.bounds_m3 - room_m3, roomy.ends_m3 + room_m3
        return self._replace(targets=roomy)


def _viable_m3(plant: LinearPlant, horizon: Horizon) -> Floats:
    """[slot, tank]: the least from which all its pumps could keep a tank out of its inner margin,
    if demand stayed above the forecast."""
    viable_m3 = -horizon.bounds_m3[:, 0, INNER_MARGIN]
    top_m3 = np.minimum(plant.full_m3, horizon.bounds_m3[:, 1].min(axis=1))
    most_m3h, least_m3h = plant.base[:, :COST].copy(), plant.base[:, :COST].copy()
    for group in plant.groups:
        own = np.where(group.allowed[..., None], group.change[..., group.tanks], np.nan)
        most_m3h[:, group.tanks] += np.nanmax(own, axis=1)
        least_m3h[:, group.tanks] += np.nanmin(own, axis=1)
    most_m3h += LASTING_ERROR * least_m3h.clip(max=0)
    # A lower tank takes more from its pumps, and from its neighbours.
    lower_m3 = np.nan_to_num(viable_m3 - plant.around_m3[1:], neginf=0)
    for tanks, group in {group.tanks: group for group in plant.groups}.items():
        slopes = np.einsum("jkk->jk", group.per_m3[:, -1][..., tanks])
        most_m3h[:, tanks] += slopes * lower_m3[:, tanks]
    for j in range(len(viable_m3) - 1, 0, -1):
        needed_m3 = np.minimum(viable_m3[j] - most_m3h[j] * horizon.hours[j], top_m3[j - 1])
        viable_m3[j - 1] = np.maximum(viable_m3[j - 1], needed_m3)
    return viable_m3
