"""The water that a plan keeps beyond its margins, for errors that no later plan could answer.

A margin covers one step's error. But a tank that is filled at night has to last through a day of
errors, and while demand outruns its pumps nothing can make up for them.
"""

import numpy as np

from mpcd_models.planners.network.receding.horizon import INNER_MARGIN, MARGIN
from mpcd_models.planners.network.receding.surrogate import Surrogate
from mpcd_models.planners.settings import RecedingSettings
from mpcd_models.profile import Floats


def hedged_bounds_m3(model: Surrogate, margin_m3: Floats) -> Floats:
    """The horizon's bounds, with the outer margin at each tank's floor widened."""
    horizon, bounds_m3 = model.horizon, model.horizon.bounds_m3.copy()
    grown = 1 - np.exp(-horizon.edges_s[1:] / RecedingSettings.soon_s)
    widened_m3 = bounds_m3[:, 0, MARGIN] - RecedingSettings.widening * np.outer(grown, margin_m3)
    bounds_m3[:, 0, MARGIN] = np.minimum(widened_m3, -_viable_m3(model))
    return bounds_m3


def _viable_m3(model: Surrogate) -> Floats:
    """[slot, tank]: the least from which all its pumps could keep a tank out of its inner margin,
    if demand stayed above the forecast."""
    horizon, viable_m3 = model.horizon, -model.horizon.bounds_m3[:, 0, INNER_MARGIN]
    most_m3h, least_m3h = model.inflow_m3h.copy(), model.inflow_m3h.copy()
    for own in model.effects:
        most_m3h[:, own.feeders.tanks] += own.change[..., own.feeders.tanks].max(axis=1)
        least_m3h[:, own.feeders.tanks] += own.change[:, 0, own.feeders.tanks]
    most_m3h += RecedingSettings.lasting_error * least_m3h.clip(max=0)
    # A lower tank takes more from its pumps, and from its neighbours.
    lower_m3 = np.nan_to_num(viable_m3 - model.middle_m3, neginf=0)
    for tanks, own in {own.feeders.tanks: own for own in model.effects}.items():
        most_m3h[:, tanks] += (
            np.einsum("jkk->jk", own.per_m3[:, -1][..., tanks]) * lower_m3[:, tanks]
        )
    for j in range(len(viable_m3) - 1, 0, -1):
        needed_m3 = np.minimum(viable_m3[j] - most_m3h[j] * horizon.hours[j], model.highest_m3)
        viable_m3[j - 1] = np.maximum(viable_m3[j - 1], needed_m3)
    return viable_m3
