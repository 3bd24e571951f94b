"""What a recorded flow says beyond the statuses: a drive's speed, and how long a pump ran."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mpcd_models import mass_balance
from mpcd_models.estimation.level_sensor import FINE_S
from mpcd_models.plant import Plant, Station
from mpcd_models.profile import HOUR_S, Floats, Ints

SMOOTHER = 0.6
"""Flows count as interval means if that cuts the demand's roughness to under this share."""
WHOLE_SHARE = 0.9
"""Inside a run, a mean above this share of the usual flow shows a change of head, not a stop."""
NEAR_TABLE = 0.25
"""A state's metered flow replaces the site file's figure if they agree within this share."""


def pump_columns(plant: Plant, station: Station) -> list[int]:
    return [plant.pumps.index(pump) for pump in station.pumps]


def speeds_by_flow(station: Station, settings: Floats, flow_m3h: Floats) -> Floats:
    """[row, pump of the station]: the speeds at which its table gives the metered flows.

    Recorded speeds stay as they are, as does a row that lacks a status or a flow.
    """
    if not station.has_drives or not np.isin(settings[~np.isnan(settings)], (0, 1)).all():
        return settings
    speeds, known = settings.copy(), ~np.isnan(settings).any(axis=1) & (flow_m3h > 0)
    for on in np.unique(settings[known] > 0, axis=0):
        running = frozenset(np.array(station.pumps)[on].tolist())
        slowest = station.at(dict.fromkeys(running, 1e-3)).state_of(running).settings
        fastest = station.state_of(running).settings
        ends = [[e.get(p, 1.0 * (p in running)) for p in station.pumps] for e in (slowest, fastest)]
        offers = np.linspace(ends[0], ends[1], 101).round(4)
        offers_m3h = [
            station.state_of(running, dict(zip(station.pumps, row, strict=True))).flow_m3h
            for row in offers.tolist()
        ]
        rows = known & ((settings > 0) == on).all(axis=1)
        speeds[rows] = offers[np.abs(flow_m3h[rows, None] - offers_m3h).argmin(axis=1)]
    return speeds


def interval_means(
    plant: Plant, seconds: Ints, volume_m3: Floats, flow_m3h: Floats
) -> Floats | None:
    """[row, station]: the mean flow until the next row; None if the flows are instantaneous.

    A historian's mean may be stamped at either end of its interval, and the levels tell which.
    """
    if len(seconds) < 8 or np.median(np.diff(seconds)) <= FINE_S:
        return None
    risen_m3h = np.diff(volume_m3, axis=0) * HOUR_S / np.diff(seconds)[:, None]
    metered = ~np.isnan(flow_m3h).all(axis=0)
    judged = np.abs(metered @ np.abs(plant.into_zones)) > 0

    def roughness(mean_m3h: Floats) -> float:
        demand_m3h = mass_balance.demand(plant, np.where(metered, mean_m3h, 0), risen_m3h)
        return float(np.nansum(np.abs(np.diff(demand_m3h[:, judged], axis=0))))

    best = min(flow_m3h[:-1], flow_m3h[1:], key=roughness)
    if roughness(best) >= SMOOTHER * roughness((flow_m3h[:-1] + flow_m3h[1:]) / 2):
        return None
    return np.vstack([best, best[-1:]])


def timed_by_means(
    station: Station, seconds: Ints, settings: Floats, mean_m3h: Floats
) -> Iterator[tuple[int, Floats]]:
    """Each second at which a station's pumps switched, and their settings from then on.

    `settings` is [row, pump], and `mean_m3h` is by interval between rows. Of the states at an
    interval's two ends, the one with more flow runs for as long as the mean needs. The other, or no
    pump, runs for the rest, on the side of the neighbouring interval with less flow.
    """
    on, alone = 1.0 * (settings > 0), Plant((), (station,))
    tabled_m3h = mass_balance.duties(alone, on)[0][:, 0]
    rising = (tabled_m3h[1:] > tabled_m3h[:-1])[:, None]
    more = np.where(rising, settings[1:], settings[:-1])
    less = np.where(rising, settings[:-1], settings[1:])
    less *= ((more > 0) != (less > 0)).any(axis=1, keepdims=True)
    before_m3h, after_m3h = np.r_[mean_m3h[0], mean_m3h[:-1]], np.r_[mean_m3h[1:], mean_m3h[-1]]
    inside = np.minimum(before_m3h, after_m3h) > 0
    steady_m3h = np.where(inside, mean_m3h, np.max([before_m3h, mean_m3h, after_m3h], axis=0))
    more = speeds_by_flow(station, more, steady_m3h)
    more_m3h, less_m3h = (mass_balance.duties(alone, own)[0][:, 0] for own in (more, less))
    for state in np.unique(more > 0, axis=0) if not station.has_drives else ():
        rows = ((more > 0) == state).all(axis=1)
        usual_m3h, table_m3h = np.quantile(mean_m3h[rows], 0.9), more_m3h[rows][0]
        if abs(usual_m3h - table_m3h) <= NEAR_TABLE * table_m3h:
            more_m3h[rows] = usual_m3h
    shares = ((mean_m3h - less_m3h) / (more_m3h - less_m3h).clip(1e-9)).clip(0, 1)
    shares[inside & (shares >= WHOLE_SHARE)] = 1
    for t, (from_s, until_s) in enumerate(pairwise(seconds.tolist())):
        run_s = round(shares[t] * (until_s - from_s))
        parts = [(more[t], run_s), (less[t], until_s - from_s - run_s)]
        for own, lasting_s in parts if before_m3h[t] >= after_m3h[t] else reversed(parts):
            if lasting_s:
                yield from_s, own
            from_s += lasting_s
