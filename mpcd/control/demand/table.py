"""Demand from a file or a generator, as the true future or as history to forecast from."""

from collections.abc import Set
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.tables.flows import read_flows
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.series import as_index, counted, ms_of
from mpcd_models.errors import InputError
from mpcd_models.forecast import HISTORY_S
from mpcd_models.profile import HOUR_S, Profile

LONGEST_BRIDGE_S = 3 * HOUR_S


@dataclass(frozen=True)
class DemandTable:
    """Demand by zone. A row holds until the next, but at most an hour or the usual spacing."""

    site: Site
    origin: str
    m3h: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    """What was dropped or filled."""
    suspect: Set[tuple[datetime, str]] = frozenset()
    """Steps of zones that are replayed, but must not teach the forecast."""

    @classmethod
    def read(cls, site: Site, path: Path, hints: Hints | None = None) -> "DemandTable":
        """A tank whose `typical_demand` is 0 has no customers, and needs no column."""
        names, read = list(site.plant.zone_names), partial(read_flows, path)
        idle = [tank.name for tank in site.plant.tanks if tank.feeds_only and not site.network]
        try:
            table = read(names, site.calendar.zone, hints or Hints())
        except InputError:
            if not (served := [name for name in names if name not in idle]) or not idle:
                raise
            table = read(served, site.calendar.zone, hints or Hints())
        m3h, notes = _bridged(table.values)
        m3h = m3h.reindex(columns=names, fill_value=0.0)
        return cls(site, table.origin, m3h, table.notes + notes)

    @classmethod
    def synthetic(cls, site: Site, start: datetime, duration_s: int, seed: int) -> "DemandTable":
        """Morning and evening peaks around each tank's typical demand, later at the weekend."""
        seconds = np.arange(-HISTORY_S, duration_s + HOUR_S, HOUR_S)
        times = site.calendar.local(site.calendar.step_start(start, HOUR_S), seconds)
        hour = times.hour.to_numpy() + 0.5

        def peak(centre: object, width: float) -> np.ndarray:
            return np.asarray(np.exp(-(((hour - np.asarray(centre)) / width) ** 2)))

        morning = np.where(times.day_of_week.to_numpy() >= 5, 9.5, 7.5)
        shape = 0.45 + 0.9 * peak(morning, 2.2) + 0.5 * peak(13, 4) + 0.8 * peak(19.5, 2.6)
        random, tanks = np.random.default_rng(seed), len(site.plant.tanks)
        weather = random.normal(1, 0.04, len(hour) // 24 + 1).repeat(24)[: len(hour)]
        noise = random.normal(1, 0.04, (len(hour), tanks))
        m3h = np.outer(shape / shape.mean() * weather, site.typical_demand_m3h) * noise
        frame = pd.DataFrame(m3h, times.tz_convert("UTC"), list(site.plant.zone_names))
        return cls(site, "synthetic demand", frame)

    @cached_property
    def _epoch(self) -> Profile:
        """The demand by seconds since 1970, with NaN in the gaps."""
        seconds = ms_of(self.m3h) // 1000
        usual_s = int(np.median(np.diff(seconds)))
        gaps = np.flatnonzero(np.diff(seconds) > max(usual_s, HOUR_S)) + 1
        edges_s = np.insert(seconds, gaps, seconds[gaps - 1] + usual_s)
        values = np.insert(self.m3h.to_numpy(dtype=float), gaps, np.nan, axis=0)
        return Profile(np.r_[edges_s, seconds[-1] + usual_s], values)

    @property
    def first(self) -> datetime:
        return datetime.fromtimestamp(int(self._epoch.edges_s[0]), UTC)

    @property
    def end(self) -> datetime:
        return self.first + timedelta(seconds=int(np.ptp(self._epoch.edges_s)))

    def _local(self, time: datetime) -> str:
        return f"{time.astimezone(self.site.calendar.zone):%Y-%m-%dT%H:%M}"

    def profile(self, start: datetime, duration_s: int) -> Profile:
        """The demand by seconds from `start`. A gap in that span is an `InputError`."""
        end = start + timedelta(seconds=duration_s)
        if start < self.first or end > self.end:
            raise InputError(
                f"{self.origin}: covers {self._local(self.first)} to {self._local(self.end)}, not"
                f" {self._local(start)} to {self._local(end)}; change --start or --hours"
            )
        all_s = self._epoch.edges_s - int(start.timestamp())
        edges_s = np.r_[0, all_s[(all_s > 0) & (all_s < duration_s)], duration_s]
        values = Profile(all_s, self._epoch.values).at(edges_s[:-1])
        for row, k in np.argwhere(np.isnan(values)):
            time, tank = start + timedelta(seconds=int(edges_s[row])), self.site.plant.zone_names[k]
            raise InputError(
                f'{self.origin}: no demand for "{tank}" at {self._local(time)};'
                " fill that row, or change --start or --hours"
            )
        return Profile(edges_s, values)

    def seed(self, journal: Journal, now: datetime) -> int:
        """Give the journal the steps before `now` that it lacks. Returns their number."""
        site, since = self.site, now - timedelta(seconds=HISTORY_S)
        start = site.calendar.step_start(since, site.step_s)
        first_s, last_s = (int(t.timestamp()) for t in (self.first, min(self.end, now)))
        edges_s = np.arange(int(start.timestamp()), last_s + 1, site.step_s)
        edges_s = edges_s[edges_s >= first_s]
        if len(edges_s) < 2:
            return 0
        means = self._epoch.mean_over(edges_s)
        held = {(record.time, record.name) for record in journal.read(["demand"], start, now)}
        held |= self.suspect
        records = [
            Record(time, "demand", tank, {"demand_m3h": float(mean)})
            for second, row in zip(edges_s.tolist(), means, strict=False)
            for time in [datetime.fromtimestamp(second, UTC)]
            for tank, mean in zip(site.plant.zone_names, row, strict=True)
            if not np.isnan(mean) and (time, tank) not in held
        ]
        journal.add(records)
        return len(records)


def _bridged(m3h: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Short gaps take the value before them: a line to the next would let replay see ahead."""
    ms = ms_of(m3h)
    steps_ms, longest_ms = np.diff(ms), LONGEST_BRIDGE_S * 1000
    usual_ms = max(int(np.median(steps_ms)), 1000)
    every_ms = max(usual_ms, HOUR_S * 1000)
    short = (steps_ms > every_ms) & (steps_ms <= longest_ms + usual_ms)
    absent = [np.arange(ms[i] + every_ms, ms[i + 1], every_ms) for i in np.flatnonzero(short)]
    ms = np.sort(np.concatenate([ms, *absent]))
    m3h, notes = m3h.reindex(as_index(ms)), []
    for name, values in m3h.items():
        known_ms = pd.Series(ms, m3h.index).where(values.notna())
        gap_ms = known_ms.bfill().fillna(ms[-1] + usual_ms) - known_ms.ffill() - usual_ms
        if (fill := values.isna() & (gap_ms <= longest_ms)).any():
            m3h[name] = values.mask(fill, values.ffill())
            notes.append(
                f'"{name}": filled {counted(int(fill.sum()), "value")} with the one before,'
                f" in gaps of up to {LONGEST_BRIDGE_S // HOUR_S} h"
            )
    known = np.flatnonzero(m3h.notna().any(axis=1))
    if len(known) > 1 and (empty := len(m3h) - 1 - int(np.ptp(known))):
        m3h = m3h.iloc[known[0] : known[-1] + 1]
        notes.append(f"dropped {counted(empty, 'row')} with no value at the start or end")
    return m3h, notes
