"""What the pumps did and delivered, from samples that may be an hour apart.

Nothing here looks ahead by more than one sample, so a replay learns nothing of its future.
"""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from mpcd.history.telemetry import Telemetry
from mpcd.readings import LONGEST_GAP_S
from mpcd.site.site import Site
from mpcd_models.errors import InputError
from mpcd_models.plant import Plant
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints, Profile
from mpcd_models.schedule import Schedule

FINE_S = 300
"""Between samples this close, a switch is put halfway."""
USUAL_DAYS, USUAL_ERROR = 7, 0.12
"""Demand is expected to be the mean of so many days before, give or take this share."""


@dataclass(frozen=True)
class PumpRuns:
    """Seconds count from the origin given, and are negative before it."""

    seconds: Ints
    """Of the complete samples."""
    volume_m3: Floats
    """[sample, tank]"""
    pumped_m3: Floats
    """[sample, station], running total; NaN for a station without a meter."""
    seen: Bools
    """[interval]: False across a gap in the records."""
    settings: Profile

    def at(self, seconds: Ints, totals: Floats) -> Floats:
        return np.column_stack([np.interp(seconds, self.seconds, column) for column in totals.T])

    def covered(self, edges_s: Ints) -> Bools:
        """[step]"""
        seen_s = np.r_[0, np.cumsum(np.diff(self.seconds) * self.seen)]
        return np.asarray(
            np.diff(np.interp(edges_s, self.seconds, seen_s)) >= 0.99 * np.diff(edges_s)
        )

    def schedule(self, links: tuple[str, ...], from_s: int, until_s: int) -> Schedule:
        edges_s = self.settings.edges_s
        edges_s = np.r_[from_s, edges_s[(edges_s > from_s) & (edges_s < until_s)], until_s]
        return Schedule.from_steps(links, edges_s - from_s, self.settings.at(edges_s[:-1]))


def by_station(plant: Plant, frame: pd.DataFrame) -> Floats:
    """[sample, station], from the station's own column or the sum of its pumps'; else NaN."""
    names = ([s.name] if s.name in frame else list(s.pumps) for s in plant.stations)
    return np.column_stack([frame.reindex(columns=n).sum(axis=1, skipna=False) for n in names])


def pump_runs(site: Site, telemetry: Telemetry, origin: datetime) -> PumpRuns:
    plant = site.plant
    for key, frame, names in (
        ("tanks", telemetry.volume_m3, plant.tank_names),
        ("pumps", telemetry.settings, plant.pumps),
        ("valves", telemetry.settings, plant.valves),
    ):
        for name in (name for name in names if name not in frame or frame[name].isna().all()):
            mend = f"a replay needs it; name its column in telemetry.{key}.{name}"
            raise InputError(f"{telemetry.origin}: no records of {name}; {mend}")
    volume_m3 = telemetry.volume_m3[list(plant.tank_names)].to_numpy()
    settings = telemetry.settings[list(plant.links)].to_numpy()
    flow_m3h = by_station(plant, telemetry.flow_m3h.reindex(telemetry.settings.index))
    metered = ~np.isnan(flow_m3h).all(axis=0)
    whole = ~np.isnan(np.hstack([volume_m3, settings, flow_m3h[:, metered]])).any(axis=1)
    if whole.sum() < 2:
        raise InputError(f"{telemetry.origin}: no two rows have every level, status and flow")
    all_s = np.rint(
        (pd.DatetimeIndex(telemetry.settings.index) - origin).total_seconds().to_numpy()
    )
    seconds, rows = np.unique(all_s[whole].astype(int), return_index=True)
    volume_m3, settings, flow_m3h = (a[whole][rows] for a in (volume_m3, settings, flow_m3h))
    spans_s = np.diff(seconds)
    seen = spans_s <= max(1.5 * np.median(spans_s), LONGEST_GAP_S)

    known_m3h = np.where(metered, flow_m3h, _tabled_m3h(plant, settings))
    shares = _switch_shares(plant, seconds, volume_m3, known_m3h, settings, seen)
    mean_m3h = shares * flow_m3h[:-1] + (1 - shares) * flow_m3h[1:]
    pumped_m3 = np.cumsum(
        np.vstack([flow_m3h[:1] * 0, mean_m3h * spans_s[:, None] / HOUR_S]), axis=0
    )
    return PumpRuns(
        seconds, volume_m3, pumped_m3, seen, _settings(plant, seconds, settings, shares)
    )


def _tabled_m3h(plant: Plant, settings: Floats) -> Floats:
    patterns, which = np.unique(settings > 0, axis=0, return_inverse=True)
    names = np.array(plant.links)
    flows = [[s.state_of(set(names[on])).flow_m3h for s in plant.stations] for on in patterns]
    return np.asarray(np.array(flows)[which])


def _switch_shares(
    plant: Plant, seconds: Ints, volume_m3: Floats, flow_m3h: Floats, settings: Floats, seen: Bools
) -> Floats:
    """[interval, station]: the share of the interval that passed before the station switched.

    It is the least-squares compromise between halfway and leaving the demand as it usually is.
    """
    shares, hours = np.full((len(seen), len(plant.stations)), 0.5), np.diff(seconds) / HOUR_S
    flips = np.diff(settings[:, : len(plant.pumps)] > 0, axis=0)
    switched = flips @ np.array([[p in s.pumps for s in plant.stations] for p in plant.pumps])
    flow_m3h = np.nan_to_num(flow_m3h)
    risen_m3h = np.diff(volume_m3, axis=0) @ plant.zone_of_tanks / hours[:, None]
    demand_m3h = (flow_m3h[1:] + flow_m3h[:-1]) / 2 @ plant.into_zones - risen_m3h
    for t in np.flatnonzero(switched.any(axis=1) & seen & (hours * HOUR_S > FINE_S)):
        like = (
            np.searchsorted(seconds, seconds[t] - DAY_S * np.arange(1, USUAL_DAYS + 1), "right") - 1
        )
        like = np.r_[t - 1, like]
        if not len(like := like[(like >= 0) & seen[like]]):
            continue
        usual_m3h = np.median(demand_m3h[like], axis=0)
        effect = ((flow_m3h[t] - flow_m3h[t + 1]) * switched[t])[:, None] * plant.into_zones
        # A share that is equally likely anywhere from 0 to 1 has a variance of 1/12.
        spread = effect.T @ effect / 12 + np.diag((USUAL_ERROR * usual_m3h) ** 2 + 1e-6)
        shift = effect @ np.linalg.solve(spread, usual_m3h - demand_m3h[t]) / 12
        shares[t] = np.clip(0.5 + shift, 0.01, 0.99)
    return shares


def _settings(plant: Plant, seconds: Ints, settings: Floats, shares: Floats) -> Profile:
    stations = [i for i, station in enumerate(plant.stations) for _ in station.pumps]
    shares = np.hstack([shares[:, stations], np.full((len(shares), len(plant.valves)), 0.5)])
    switches: dict[int, dict[str, float]] = {0: dict(zip(plant.links, settings[0], strict=True))}
    for t, i in np.argwhere(np.diff(settings, axis=0)):
        at_s = seconds[t] + shares[t, i] * (seconds[t + 1] - seconds[t]) - seconds[0]
        switches.setdefault(int(at_s), {})[plant.links[i]] = settings[t + 1, i]
    profile = Schedule.from_switches(plant.links, switches, int(np.ptp(seconds))).settings
    return Profile(profile.edges_s + seconds[0], profile.values)
