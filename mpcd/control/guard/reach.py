"""How far a level can move before the guard can do anything about it."""

import numpy as np

from mpcd.site.site import Site
from mpcd_models.profile import HOUR_S, Floats

LATE_LOOK = 1.2
"""The next reading may take this many samples to come."""
PLANT_LAG_S = 60
"""From the true level to its tag, and from a command to a change of flow, together."""
REACH_SHARES = 0.002, 0.1
"""Of the band. The least is for a sensor's noise."""


def next_scan_h(site: Site) -> float:
    return LATE_LOOK * site.control.sample / HOUR_S


def reaction_h(site: Site) -> float:
    """To see a low level, and for a pump that fails to start to be followed by the next."""
    return next_scan_h(site) + (site.control.answer_within + PLANT_LAG_S) / HOUR_S


def stopping_h(site: Site) -> float:
    """Until a stop at the next reading tells."""
    return next_scan_h(site) + PLANT_LAG_S / HOUR_S


def reach_m3(site: Site) -> tuple[Floats, Floats]:
    """By tank: what pumps can put in, and take out, in that time."""
    plant, hours = site.plant, stopping_h(site)
    if site.influence:
        # Its pumps have no one capacity, and customers take a part of what several give.
        m3h = [(sign * site.influence.inflow_m3h).max(axis=0) for sign in (1, -1)]
    else:
        capacity_m3h = np.array([station.capacity_m3h for station in plant.stations])
        m3h = [capacity_m3h @ (plant.into_zones == sign) for sign in (1, -1)]
    into, out_of = np.clip(np.array(m3h) * hours, *np.outer(REACH_SHARES, plant.band_m3))
    return into, out_of
