"""Each kind of series checked and filled in the way that suits it."""

from collections import Counter
from typing import TypeAlias

import numpy as np
import pandas as pd

from mpcd.site.site import Site
from mpcd.site.telemetry import PARTS, WITNESSES
from mpcd.studies.history.plausible import RangeCheck, tabled
from mpcd.studies.history.timeline import Timeline, polled_ms
from mpcd_adapters.tables.series import as_index, counted, ms_of
from mpcd_models.plant import Plant, Station
from mpcd_models.profile import Bools, Floats, Ints

SeriesByKey: TypeAlias = "dict[tuple[str, str], pd.Series[float]]"
"""By the part of [telemetry], and the name in it."""
_FIGURES = {"flows": "flow_m3h", "power": "power_kw"}


def common_frames(
    site: Site, series: SeriesByKey, all_polled: bool, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """By the part of [telemetry]. Levels are interpolated, and all else is held.

    "shown" and "second_levels" have a level only at the times when it was sampled.
    """
    line = Timeline(series.values(), site.file.telemetry.max_gap)
    filler = _Filler(site.plant, series, line, RangeCheck(notes), all_polled)
    columns: dict[str, dict[str, Floats]] = {part: {} for part in (*PARTS, *WITNESSES, "shown")}
    for part, name in series:
        columns[part][name] = filler.column(part, name)
        if part == "tanks":
            columns["shown"][name] = line.as_sampled(series[part, name])

    # Where nothing was sampled, a row is worth having only while the levels are known.
    leading = columns["tanks"].values() or [c for part in columns.values() for c in part.values()]
    known = np.any([~np.isnan(column) for column in leading], axis=0)
    rows = known | np.isin(line.ms, line.sampled)
    notes += filler.notes
    if gaps := int((np.diff(rows.astype(int)) < 0).sum()):
        notes.append(f"left {counted(gaps, 'gap')} longer than telemetry.max_gap")
    times = as_index(line.ms[rows])
    return {
        part: pd.DataFrame({name: column[rows] for name, column in named.items()}, times)
        for part, named in columns.items()
    }


class _Filler:
    """Gives each series a value at every time of the timeline, or NaN."""

    def __init__(
        self,
        plant: Plant,
        series: SeriesByKey,
        line: Timeline,
        range_check: RangeCheck,
        all_polled: bool,
    ) -> None:
        self._series, self._line, self._range_check, self._all_polled = (
            series,
            line,
            range_check,
            all_polled,
        )
        self._tanks = {tank.name: tank for tank in plant.tanks}
        self._metered: dict[str, tuple[Station, tuple[str, ...]]] = {
            pump: (station, (pump,)) for station in plant.stations for pump in station.pumps
        }
        self._metered |= {station.name: (station, station.pumps) for station in plant.stations}
        self._filled: Counter[str] = Counter()

    def column(self, part: str, name: str) -> Floats:
        samples, key = self._series[part, name], f"telemetry.{part}.{name}"
        if part == "tanks":
            possible = self._range_check.volumes(key, self._tanks[name], samples)
            volume_m3, between = self._line.interpolated(possible)
            self._filled["level"] += int(between.sum())
            return volume_m3
        if part == "second_levels":
            return self._line.as_sampled(samples)
        if part in ("pumps", "valves", "floats"):
            values, age_ms, stale = self._held_status(samples)
        elif part == "outflows":
            values, age_ms, stale = self._line.held(samples, polled=True)
        else:
            station, pumps = self._metered[name]
            possible = self._possible(key, part, samples, station, pumps)
            values, age_ms, stale = self._held_reading(possible, pumps)
        values = np.where(stale, np.nan, values)
        self._filled["other value"] += int(((age_ms > 0) & ~np.isnan(values)).sum())
        return values

    @property
    def notes(self) -> list[str]:
        if not self._line.regular:
            return [
                "irregular samples are put on whole minutes: levels interpolated, the rest held"
            ]
        how = {"level": "by interpolation", "other value": "with the one before"}
        return [f"filled {counted(n, what)} {how[what]}" for what, n in self._filled.items() if n]

    def _held_status(self, samples: "pd.Series[float]") -> tuple[Floats, Ints, Bools]:
        """One that seldom repeats itself is reported on change, however evenly it switches."""
        repeats = (samples.diff() == 0).mean() > 0.2
        polled = self._all_polled or (repeats and polled_ms(ms_of(samples)) is not None)
        return self._line.held(samples, polled)

    def _possible(
        self,
        key: str,
        part: str,
        samples: "pd.Series[float]",
        station: Station,
        pumps: tuple[str, ...],
    ) -> "pd.Series[float]":
        if part not in _FIGURES:
            return self._range_check.heads(key, samples)
        on = self._statuses(pumps, ms_of(samples))
        figures = tabled(station, pumps, on, _FIGURES[part])
        figures[np.isnan(on).any(axis=1)] = np.nan
        return self._range_check.duties(key, samples, np.asarray((on > 0).any(axis=1)), figures)

    def _held_reading(
        self, samples: "pd.Series[float]", pumps: tuple[str, ...]
    ) -> tuple[Floats, Ints, Bools]:
        """A meter may fall silent while its pumps rest, but a value ends when they switch."""
        polled = self._all_polled or polled_ms(ms_of(samples)) is not None
        values, age_ms, stale = self._line.held(samples, polled)
        if polled and age_ms.any():
            now, then = (self._statuses(pumps, self._line.ms - ago) for ago in (0, age_ms))
            stale &= ~(now == 0).all(axis=1) | self._all_polled
            stale |= ((now > 0) != (then > 0)).any(axis=1)
        return values, age_ms, stale

    def _statuses(self, pumps: tuple[str, ...], ms: Ints) -> Floats:
        """[time, pump]"""
        unknown, found = np.full(len(ms), np.nan), (self._series.get(("pumps", p)) for p in pumps)
        return np.column_stack(
            [unknown if s is None else self._line.latest(s, ms)[0] for s in found]
        )
