"""Recorded history through the daemon's own estimator."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pandas as pd

from mpcd.control.demand import model_balance
from mpcd.readings import LONGEST_GAP_S, Reading
from mpcd.site.site import Site
from mpcd.studies.history.metering import interval_means, pump_columns, speeds_by_flow
from mpcd.studies.history.telemetry import Telemetry, by_station
from mpcd.studies.history.usual_demand import UsualDemand
from mpcd_adapters.tables.series import ms_of
from mpcd_models.estimation.estimator import Sample
from mpcd_models.estimation.faults import OFFSETS, Fault, Instrument
from mpcd_models.estimation.level_sensor import FINE_S
from mpcd_models.estimation.outflow import Demand
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints

ACCEPT_AFTER_S = HOUR_S
"""Nobody can check a level of the past that seems offset, and an offset changes no demand."""


@dataclass
class Episode:
    """A time in which one fault lasted, in seconds since 1970."""

    subject: str
    instrument: Instrument | None
    """None where it is the demand of a zone that is suspect."""
    fault: Fault
    from_s: float
    until_s: float


@dataclass(frozen=True)
class Screened:
    """A row for each row of the records."""

    seconds: Ints
    """Since 1970."""
    sampled: Bools
    """Whether a level was sampled, and not just filled in."""
    volume_m3: Floats
    """[row, tank]; NaN where no level is believed."""
    settings: Floats
    """[row, link], with a pump counted as running only while it delivers."""
    flow_m3h: Floats
    """[row, station]; NaN without a meter."""
    faults: list[Episode]
    suspects: list[Episode]
    means: bool = False
    """Whether each flow is the mean until the next row."""


class _Episodes:
    def __init__(self) -> None:
        self.all: list[Episode] = []
        self._open: dict[tuple[str, Instrument | None, Fault], Episode] = {}

    def see(
        self, now_s: float, found: Mapping[tuple[str, Instrument | None, Fault], float]
    ) -> None:
        """`found` tells since when each has lasted. One ends at the first row that lacks it."""
        for key in found.keys() - self._open.keys():
            self._open[key] = Episode(*key, min(found[key], now_s), now_s)
            self.all.append(self._open[key])
        for episode in self._open.values():
            episode.until_s = now_s
        self._open = {key: episode for key, episode in self._open.items() if key in found}


def screened(site: Site, telemetry: Telemetry, since: datetime, until: datetime) -> Screened:
    plant, index = site.plant, pd.DatetimeIndex(telemetry.settings.index)
    all_s = np.rint(ms_of(telemetry.settings) / 1000).astype(int)
    # One row on either side, so that both ends can be interpolated.
    first, last = index.searchsorted(since, "right") - 1, index.searchsorted(until) + 1
    span = slice(max(int(first), 0), int(last))
    seconds, shown_m3 = all_s[span], telemetry.shown_m3[list(plant.tank_names)].to_numpy()[span]
    sampled = ~np.isnan(shown_m3).all(axis=1)
    rows = np.flatnonzero(sampled)
    settings = telemetry.settings[list(plant.links)].to_numpy()[span].copy()
    flow_m3h = by_station(plant, telemetry.flow_m3h)[span]
    volume_m3 = telemetry.volume_m3[list(plant.tank_names)].to_numpy()[span].copy()
    means_m3h = None if site.network else interval_means(plant, seconds, volume_m3, flow_m3h)
    if means_m3h is not None:
        flow_m3h = flow_m3h * np.nan  # a mean says nothing of the pumps at the row's instant
    for station, own_m3h in zip(plant.stations, flow_m3h.T, strict=True):
        pumps = pump_columns(plant, station)
        settings[:, pumps] = speeds_by_flow(station, settings[:, pumps], own_m3h)
    stations = [station.name for station in plant.stations]
    columns = {
        Instrument.LEVEL: (plant.tank_names, _held(seconds, shown_m3)),
        Instrument.STATUS: (plant.links, settings),
        Instrument.FLOW: (stations, flow_m3h),
    }
    for instrument, frame in telemetry.witnesses.items():
        values = frame.to_numpy(dtype=float)[span]
        held = _held(seconds, values) if instrument is Instrument.SECOND_LEVEL else values
        columns[instrument] = list(frame.columns), held
    if not site.network and not telemetry.power_kw.empty:
        columns[Instrument.POWER] = stations, by_station(plant, telemetry.power_kw)[span]
    at_rows = {i: (names, values[rows]) for i, (names, values) in columns.items() if names}
    since_m3h = _means_since(seconds, rows, flow_m3h * np.nan if means_m3h is None else means_m3h)
    samples = _samples(seconds[rows], at_rows, stations, since_m3h)
    best = _estimated(site, seconds[rows], samples, at_rows[Instrument.LEVEL][1])

    # What was found at a sample holds until the next.
    latest = np.maximum(np.cumsum(sampled) - 1, 0)
    for values, better in ((settings, best.settings), (flow_m3h, best.flow_m3h)):
        changed = (better != values[rows]) & ~np.isnan(better) & ~np.isnan(values[rows])
        np.copyto(values, better[latest], where=changed[latest] & ~np.isnan(values))
    for k in range(len(plant.tanks)):
        own = ~np.isnan(shown_m3[rows, k]) | ~np.isnan(best.volume_m3[:, k])
        if own.any():
            believed_m3 = np.interp(seconds, best.seconds[own], best.volume_m3[own, k])
            known = ~np.isnan(volume_m3[:, k]) | (sampled & ~np.isnan(believed_m3))
            volume_m3[:, k] = np.where(known, believed_m3, np.nan)
    for episode in (e for e in best.faults if e.fault is Fault.STUCK):
        stuck = (seconds > episode.from_s) & (seconds < episode.until_s)
        metered_m3h = flow_m3h[stuck][:, ~np.isnan(flow_m3h[stuck]).all(axis=0)]
        long = episode.until_s - episode.from_s > HOUR_S
        if long and metered_m3h.size and not np.ptp(metered_m3h, axis=0).any():
            settings[stuck] = np.nan  # the whole outstation was frozen
    return replace(
        best,
        seconds=seconds,
        sampled=sampled,
        volume_m3=volume_m3,
        settings=settings,
        flow_m3h=flow_m3h if means_m3h is None else means_m3h,
        means=means_m3h is not None,
    )


def _held(seconds: Ints, values: Floats) -> Floats:
    """Levels that are polled one after another count as read together."""
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    last = np.maximum.accumulate(rows, axis=0)
    spans_s = np.diff(seconds[~np.isnan(values).all(axis=1)])
    usual_s = np.median(spans_s) if len(spans_s) else 0
    recent = seconds[:, None] - seconds[last] <= (FINE_S if usual_s < FINE_S else 0)
    return np.where(recent, np.take_along_axis(values, last, axis=0), np.nan)


def _means_since(seconds: Ints, rows: Ints, means_m3h: Floats) -> Floats:
    """[one of `rows`, station]: the mean flow since the one before, from means until each next."""
    m3 = np.add.reduceat(means_m3h * np.diff(seconds, append=seconds[-1:])[:, None], rows)
    return np.vstack([m3[:1] * np.nan, m3[:-1] / np.diff(seconds[rows])[:, None]])


def _samples(
    seconds: Ints,
    columns: Mapping[Instrument, tuple[Sequence[str], Floats]],
    stations: Sequence[str],
    mean_m3h: Floats,
) -> Iterator[Sample]:
    def known(names: Sequence[str], row: Floats) -> dict[str, float]:
        return {name: x for name, x in zip(names, row.tolist(), strict=True) if not math.isnan(x)}

    for row, second in enumerate(seconds.tolist()):
        values = {each: known(names, table[row]) for each, (names, table) in columns.items()}
        yield Sample(second, values, mean_m3h=known(stations, mean_m3h[row]))


def _estimated(site: Site, seconds: Ints, samples: Iterator[Sample], levels_m3: Floats) -> Screened:
    """For the rows at which a level was sampled."""
    plant, count = site.plant, len(seconds)
    gap_s = max(LONGEST_GAP_S, 1.5 * float(np.median(np.diff(seconds))) if count > 1 else 0)
    estimator = site.estimator(site.file.telemetry, gap_s)
    usual = None if site.network else UsualDemand(site)
    times = pd.DatetimeIndex(pd.to_datetime(seconds, unit="s", utc=True))
    model_m3h = site.usual_demand_m3h(times) if site.network and count else np.zeros((count, 0))
    volume_m3, settings, flow_m3h = (
        np.full((count, len(of)), np.nan) for of in (plant.tanks, plant.links, plant.stations)
    )
    faults, suspects, pumps = _Episodes(), _Episodes(), set(plant.pumps)
    for row, sample in enumerate(samples):
        now_s = sample.now_s
        if usual:
            usual.learn(estimate := estimator.take(sample, usual.at(now_s)))
        else:
            demands = [Demand(m3h, m3h, True) for m3h in model_m3h[row].tolist()]
            estimate = estimator.take(sample, demands, partial(_modelled, site, now_s, demands))
        tanks = (estimate.tanks.get(name) for name in plant.tank_names)
        volume_m3[row] = [tank and tank.measured_m3 for tank in tanks]
        settings[row] = [
            (setting or 1.0) * (link in estimate.delivering) if link in pumps else setting
            for link in plant.links
            for setting in [estimate.settings.get(link, math.nan)]
        ]
        flow_m3h[row] = [estimate.flow_m3h.get(s.name, math.nan) for s in plant.stations]
        doubts = [doubt for doubt in estimate.doubts if doubt.fault is not Fault.MISSING]
        faults.see(now_s, {doubt[:3]: doubt.since_s for doubt in doubts})
        suspects.see(now_s, {(s.zone, None, s.fault): s.since_s for s in estimate.suspects})
        if any(d.fault in OFFSETS and now_s - d.since_s > ACCEPT_AFTER_S for d in doubts):
            estimator.accept_levels()
    for episode in list(faults.all):
        if episode.fault is Fault.STUCK and episode.instrument is Instrument.LEVEL:
            stuck = (seconds > episode.from_s) & (seconds < episode.until_s)
            k = plant.tank_names.index(episode.subject)
            shown_m3 = levels_m3[:, k]
            if _merely_still(shown_m3, stuck):
                volume_m3[stuck, k] = shown_m3[stuck]
                faults.all.remove(episode)
                suspects.all = [each for each in suspects.all if not _part_of(each, episode)]
            else:
                volume_m3[stuck & (volume_m3[:, k] == shown_m3), k] = np.nan
    everywhere = np.ones(count, dtype=bool)
    return Screened(seconds, everywhere, volume_m3, settings, flow_m3h, faults.all, suspects.all)


def _merely_still(shown_m3: Floats, stuck: Bools) -> bool:
    """Whether a level that seemed stuck was true, in hindsight.

    A stuck level repeats one value, or leaps to the truth when it comes free. The leap may fall
    within the episode, which ends only when the level moves on from there.
    """
    rows, changes_m3 = np.flatnonzero(stuck & ~np.isnan(shown_m3)), np.abs(np.diff(shown_m3))
    if len(rows) < 2 or rows[-1] + 3 > len(changes_m3) or not np.ptp(shown_m3[rows[1:]]):
        return False
    return bool(np.nanmax(changes_m3[rows[0] : rows[-1] + 3]) <= np.nanquantile(changes_m3, 0.99))


def _part_of(suspect: Episode, fault: Episode) -> bool:
    same = (suspect.subject, suspect.fault) == (fault.subject, fault.fault)
    return same and suspect.from_s <= fault.until_s and fault.from_s <= suspect.until_s


def _modelled(
    site: Site,
    now_s: float,
    demands: Sequence[Demand],
    volume_m3: Mapping[str, float],
    settings: Mapping[str, float],
) -> list[float] | None:
    now = Reading(datetime.fromtimestamp(now_s, UTC), dict(volume_m3), settings=dict(settings))
    return model_balance.net_m3h(site, now, [demand.now_m3h for demand in demands], {})
