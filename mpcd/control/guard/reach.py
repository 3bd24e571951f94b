"""How far a level can move before the guard can do anything about it."""

import numpy as np

from mpcd.site.site import Site
from mpcd_models.profile import HOUR_S, Floats

LATE_LOOK = 1.2
"""The next reading may take this many samples to come."""
PLANT_LAG_S = 60
"""From the true level to its tag, and from a command to a change of flow, together."""
REACH_SHARES, MODEL_REACH = (0.005, 0.1), 0.01
"""Of the band. The least is for a sensor's noise. A model's pumps have no one capacity."""


def next_scan_h(site: Site) -> float:
    return LATE_LOOK * site.control.sample / HOUR_S


def reach_m3(site: Site, lag_s: float = PLANT_LAG_S) -> tuple[Floats, Floats]:
    """By tank: what pumps can put in, and take out, before a stop at the next reading tells."""
    plant = site.plant
    capacity_m3h = np.array([station.capacity_m3h for station in plant.stations])
    hours, band_m3 = next_scan_h(site) + lag_s / HOUR_S, plant.band_m3
    if np.isnan(capacity_m3h).any():
        return MODEL_REACH * band_m3, MODEL_REACH * band_m3
    least_m3, most_m3 = (share * band_m3 for share in REACH_SHARES)
    into, out_of = (
        plant.zone_of_tanks @ (capacity_m3h @ (plant.into_zones == sign)) * hours
        for sign in (1, -1)
    )
    return np.clip(into, least_m3, most_m3), np.clip(out_of, least_m3, most_m3)
