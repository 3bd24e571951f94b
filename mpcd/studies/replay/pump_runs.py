"""What the pumps did and delivered, from samples that may be an hour apart.

Nothing here looks ahead by more than one sample, so a replay learns nothing of its future.
"""

from dataclasses import dataclass
from datetime import datetime
from itertools import compress

import numpy as np

from mpcd.readings import LONGEST_GAP_S
from mpcd.site.site import Site
from mpcd.studies.history.metering import pump_columns, timed_by_means
from mpcd.studies.history.screening import Screened
from mpcd_models import mass_balance
from mpcd_models.errors import InputError
from mpcd_models.plant import Plant
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints, Profile
from mpcd_models.schedule import Schedule

FINE_S = 300
"""Between samples that are this close, a switch is put halfway."""
USUAL_DAYS, USUAL_ERROR = 7, 0.12
"""Demand is expected to be as at the same time on this many days before, within this share."""
BRIDGED_S = 1800
"""While the flows are known, demand counts as steady across a gap this long in the levels."""


@dataclass(frozen=True)
class PumpRuns:
    """The records at the samples that have every status and flow."""

    seconds: Ints
    """From the start of the replay, and so negative for the history before it."""
    volume_m3: Floats
    """[sample, tank], by mass balance where the level is not known."""
    pumped_m3: Floats
    """[sample, station], running total; NaN for a station without a meter."""
    recorded: Bools
    """[interval]: False across a gap in the records."""
    measured: Bools
    """[interval]: False there too, and where a level or the time of a switch is unknown."""
    settings: Profile

    def at(self, seconds: Ints, totals: Floats) -> Floats:
        return np.column_stack([np.interp(seconds, self.seconds, column) for column in totals.T])

    def covered(self, edges_s: Ints, known: Bools) -> Bools:
        """[step]: whether `known`, which is by interval between samples, holds throughout."""
        known_s = np.r_[0, np.cumsum(np.diff(self.seconds) * known)]
        return np.asarray(
            np.diff(np.interp(edges_s, self.seconds, known_s)) >= 0.99 * np.diff(edges_s)
        )

    def schedule(self, links: tuple[str, ...], from_s: int, until_s: int) -> Schedule:
        edges_s = self.settings.edges_s
        edges_s = np.r_[from_s, edges_s[(edges_s > from_s) & (edges_s < until_s)], until_s]
        return Schedule.from_steps(links, edges_s - from_s, self.settings.at(edges_s[:-1]))


def pump_runs(site: Site, records: Screened, origin: datetime) -> PumpRuns:
    """Times each switch between its two samples, and sums the flows. `origin` is second 0."""
    plant, metered = site.plant, ~np.isnan(records.flow_m3h).all(axis=0)
    whole = ~np.isnan(np.hstack([records.settings, records.flow_m3h[:, metered]])).any(axis=1)
    rows = np.flatnonzero(whole)[np.unique(records.seconds[whole], return_index=True)[1]]
    if (~np.isnan(records.volume_m3[rows])).all(axis=1).sum() < 2:
        raise InputError("no two rows have every level, status and flow")
    spans_s = np.diff(records.seconds[rows])
    gaps = np.r_[0, np.cumsum(spans_s > max(1.5 * np.median(spans_s), LONGEST_GAP_S))]
    kept = _informative(records, rows, gaps)
    rows, recorded = rows[kept], np.diff(gaps[kept]) == 0
    seconds = records.seconds[rows] - int(origin.timestamp())
    volume_m3, settings, flow_m3h = (
        values[rows] for values in (records.volume_m3, records.settings, records.flow_m3h)
    )
    tabled_m3h = mass_balance.duties(plant, settings[:, : len(plant.pumps)])[0]
    spans_s, known_m3h = np.diff(seconds), np.where(metered, flow_m3h, tabled_m3h)
    usual_s = max(1.5 * np.median(spans_s), LONGEST_GAP_S)
    measured = recorded & ((spans_s <= usual_s) | ~np.diff(settings > 0, axis=0).any(axis=1))
    for column in volume_m3.T:
        level_s = seconds[known := ~np.isnan(column)]
        after = np.searchsorted(level_s, seconds[1:])
        blind_s = np.diff(np.r_[-np.inf, level_s, np.inf])[after]
        measured &= (known[:-1] & known[1:]) | (blind_s <= max(usual_s, BRIDGED_S))
    by_means = np.asarray(metered & records.means)
    between_m3h = np.where(by_means, known_m3h[:-1], (known_m3h[:-1] + known_m3h[1:]) / 2)
    volume_m3 = _bridged(plant, seconds, volume_m3, between_m3h := np.nan_to_num(between_m3h))
    risen_m3h = np.diff(volume_m3, axis=0) * HOUR_S / spans_s[:, None]
    demand_m3h = mass_balance.demand(plant, between_m3h, risen_m3h)
    shares = _switch_shares(plant, seconds, demand_m3h, known_m3h * ~by_means, settings, measured)
    shares[:, by_means] = 1
    pumped_m3 = _totals(seconds, shares * flow_m3h[:-1] + (1 - shares) * flow_m3h[1:])
    switches = _switches(plant, seconds, settings, shares, by_means)
    for station, mean_m3h in compress(zip(plant.stations, between_m3h.T, strict=True), by_means):
        own = settings[:, pump_columns(plant, station)]
        for second, speeds in timed_by_means(station, seconds - seconds[0], own, mean_m3h):
            switches.setdefault(second, {}).update(zip(station.pumps, speeds.tolist(), strict=True))
    profile = Schedule.from_switches(plant.links, switches, int(np.ptp(seconds))).settings
    settings_at = Profile(profile.edges_s + seconds[0], profile.values)
    return PumpRuns(seconds, volume_m3, pumped_m3, recorded, measured, settings_at)


def _informative(records: Screened, rows: Ints, gaps: Ints) -> Bools:
    """Which rows to keep. One that was only filled in would delay a switch to the next sample."""
    values = np.nan_to_num(np.hstack([records.settings[rows], records.flow_m3h[rows]]))
    changed, sampled = np.r_[True, np.diff(values, axis=0).any(axis=1)], records.sampled[rows]
    # A change between two samples of the level was reported by exception, so its time is exact.
    exact = changed & ~sampled
    ends = np.r_[True, np.diff(gaps) > 0] | np.r_[np.diff(gaps) > 0, True]
    return np.asarray(sampled | changed | np.r_[exact[1:], False] | ends)


def _totals(seconds: Ints, mean_m3h: Floats) -> Floats:
    m3 = mean_m3h * np.diff(seconds)[:, None] / HOUR_S
    return np.vstack([m3[:1] * 0, np.cumsum(m3, axis=0)])


def _bridged(plant: Plant, seconds: Ints, volume_m3: Floats, mean_m3h: Floats) -> Floats:
    """Fills gaps in the levels by mass balance at a steady demand, shared by the tanks' bands."""
    net_m3h = mean_m3h @ plant.into_zones
    shares = plant.zone_of_tanks.T * plant.band_m3
    supplied_m3 = _totals(seconds, net_m3h) @ (shares / shares.sum(axis=1, keepdims=True))
    columns = []
    for m3, supplied in zip(volume_m3.T, supplied_m3.T, strict=True):
        known = ~np.isnan(m3)
        bridge_m3 = np.interp(seconds, seconds[known], (m3 - supplied)[known]) + supplied
        columns.append(np.where(known, m3, bridge_m3.clip(m3[known].min(), m3[known].max())))
    return np.column_stack(columns)


def _switch_shares(
    plant: Plant, seconds: Ints, demand_m3h: Floats, flow_m3h: Floats, settings: Floats, seen: Bools
) -> Floats:
    """[interval, station]: the share of the interval that passed before the station switched.

    It is the least-squares compromise between halfway and leaving the demand as it usually is.
    """
    shares, hours = np.full((len(seen), len(plant.stations)), 0.5), np.diff(seconds) / HOUR_S
    flips = np.diff(settings[:, : len(plant.pumps)] > 0, axis=0)
    switched = flips @ np.array([[p in s.pumps for s in plant.stations] for p in plant.pumps])
    flow_m3h = np.nan_to_num(flow_m3h)
    for t in np.flatnonzero(switched.any(axis=1) & seen & (hours * HOUR_S > FINE_S)):
        earlier_s = seconds[t] - DAY_S * np.arange(1, USUAL_DAYS + 1)
        like = np.r_[t, np.searchsorted(seconds, earlier_s, "right")] - 1
        if not len(like := like[(like >= 0) & seen[like]]):
            continue
        usual_m3h = np.median(demand_m3h[like], axis=0)
        effect = ((flow_m3h[t] - flow_m3h[t + 1]) * switched[t])[:, None] * plant.into_zones
        # A share that is equally likely anywhere from 0 to 1 has a variance of 1/12.
        spread = effect.T @ effect / 12 + np.diag((USUAL_ERROR * usual_m3h) ** 2 + 1e-6)
        shift = effect @ np.linalg.solve(spread, usual_m3h - demand_m3h[t]) / 12
        shares[t] = np.clip(0.5 + shift, 0.01, 0.99)
    return shares


def _switches(
    plant: Plant, seconds: Ints, settings: Floats, shares: Floats, left_out: Bools
) -> dict[int, dict[str, float]]:
    """The new settings by second from the first sample, but for the stations in `left_out`."""
    stations = [i for i, station in enumerate(plant.stations) for _ in station.pumps]
    shares = np.hstack([shares[:, stations], np.full((len(shares), len(plant.valves)), 0.5)])
    switches: dict[int, dict[str, float]] = {0: dict(zip(plant.links, settings[0], strict=True))}
    timed = np.r_[~left_out[stations], [True] * len(plant.valves)]
    for t, i in np.argwhere(np.diff(settings, axis=0) * timed):
        at_s = seconds[t] + shares[t, i] * (seconds[t + 1] - seconds[t]) - seconds[0]
        switches.setdefault(int(at_s), {})[plant.links[i]] = settings[t + 1, i]
    return switches
