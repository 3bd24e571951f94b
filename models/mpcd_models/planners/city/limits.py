"""What it costs a city's plan to break a limit."""

from typing import NamedTuple

import numpy as np

from mpcd_models.formulation.envelopes import envelopes
from mpcd_models.planners.city.duties import Duties
from mpcd_models.planners.city.steps import largest_m3h, slot_s
from mpcd_models.planners.settings import CitySettings, PenaltySettings
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints
from mpcd_models.rules.limits import LOWER, UPPER, MeasuredLimit, PeakLimit, RateLimit


class Band(NamedTuple):
    """An `Envelope`, with its penalty as a multiple of the price of a breach."""

    side: int
    weight: float
    volume_m3: Floats


def bands(
    problem: Problem, limits: list[MeasuredLimit], edges_s: Ints, room: float, leeway_m3: float = 0
) -> list[Band]:
    """With a weight for `room`, one lies inside all others, which whole pumps cannot follow."""
    found = envelopes(problem, limits, edges_s, leeway_m3)
    outer = [
        Band(side, priority.weight(PenaltySettings.city_ratio), m3) for side, priority, m3 in found
    ]
    if not room:
        return outer
    slots_m3 = largest_m3h(problem) * CitySettings.room_slots * slot_s(problem) / HOUR_S
    low_m3 = np.max([band.volume_m3 for band in outer if band.side == LOWER], axis=0)
    high_m3 = np.min([band.volume_m3 for band in outer if band.side == UPPER], axis=0)
    kept_m3 = ((high_m3 - low_m3) / 2).clip(
        0, np.minimum(slots_m3, CitySettings.most_room * problem.plant.band_m3)
    )
    return [*outer, Band(LOWER, room, low_m3 + kept_m3), Band(UPPER, room, high_m3 - kept_m3)]


def dearest_m3(
    problem: Problem, limits: list[MeasuredLimit], duties: Duties, peak_hours: float = np.inf
) -> float:
    """What one pump can charge for a m3, if it sets new peaks by pumping it in `peak_hours`."""
    per_h = duties.power_kw * np.abs(problem.prices.values).max(axis=0)[duties.station]
    per_h += duties.flow_m3h * problem.plant.water_per_m3.max()
    for limit in (limit for limit in limits if limit.price):
        price = limit.price / (peak_hours if isinstance(limit, PeakLimit) else 1)
        price *= limit.prices.values.max() if isinstance(limit, RateLimit) and limit.prices else 1
        per_h += price * np.abs(duties.share_of(limit.quantity))
    return float((per_h / np.maximum(duties.flow_m3h, 1e-9)).max()) or 1.0
