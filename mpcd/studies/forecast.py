"""Each series of a table, forecast past its last row."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpcd_adapters.files import check_apart, check_writable
from mpcd_adapters.tables import samples
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.names import split_unit
from mpcd_adapters.tables.reader import SeriesTable, read_samples, read_table
from mpcd_adapters.tables.series import ms_of
from mpcd_adapters.tables.weather import NO_WEATHER, read_weather
from mpcd_adapters.tables.writing import write_series
from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError
from mpcd_models.forecast.learned import Inputs, fit, on_one_core, without_spikes
from mpcd_models.forecast.naive import ndf, ndf_quantiles
from mpcd_models.profile import DAY_S, HOUR_S, Floats

MOST_HOURS = 31 * 24
MOST_SERIES = 200
MOST_THREADS = 4
FINEST_STEP_S = 900
"""Closer rows share the forecast of their quarter of an hour."""
SPACINGS_S = 60 * np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440])
PERCENTS = (5, 25, 50, 75, 95)
_STAND_INS = {
    "weeks": "too little recent history to learn from, so NDF stands in",
    "days": "some steps have no earlier week, and take the daily pattern",
    "hours": "some steps have no earlier day, and take the last day's mean",
    "none": "has no values, so its column is empty",
}


@dataclass(frozen=True)
class TableForecast:
    method: str
    spacing_s: int
    values: pd.DataFrame
    """Under the table's own headings."""
    quantiles: pd.DataFrame
    bases: dict[str, str]
    """What each series was forecast from."""
    notes: list[str]

    def summary(self) -> dict[str, Any]:
        times = self.values.index
        return {
            "method": self.method,
            "first": times[0].isoformat(),
            "last": times[-1].isoformat(),
            "rows": len(times),
            "spacing_s": self.spacing_s,
            "basis": self.bases,
            "notes": self.notes,
        }


def forecast(
    history: Path,
    calendar: Calendar,
    hours: int,
    hints: Hints,
    method: str = "learned",
    weather_file: Path | None = None,
    outputs: tuple[Path | None, Path | None] = (None, None),
) -> TableForecast:
    """Forecasts each series of a table.

    Args:
        history: The table.
        calendar: The time zone and holidays that the series follow.
        hours: How far to look ahead.
        hints: How the table's dates and numbers are written.
        method: "learned" or "ndf".
        weather_file: A table of past weather, which may run on into the future.
        outputs: Files for the forecast and for its quantiles.
    """
    check_writable(*outputs)
    check_apart(outputs, [history, weather_file])
    if not 1 <= hours <= MOST_HOURS:
        raise InputError(f"--hours must be from 1 to {MOST_HOURS}")
    table = read_table(history, calendar.zone, hints)
    if (count := table.values.shape[1]) > MOST_SERIES:
        raise InputError(
            f"{table.origin}: has {count} series; split it into {MOST_SERIES} or fewer"
        )
    spacing_s = _spacing_s(table)
    times = _times_ahead(table, calendar, spacing_s, hours)
    notes, weather = [f"{table.origin}: {note}" for note in table.notes], NO_WEATHER
    if weather_file:
        given = read_weather(weather_file, calendar.zone, Hints(hints.date_order, hints.decimal))
        weather = given.values
        notes += [f"{given.origin}: {note}" for note in (*given.notes, *_shortfall(given, times))]

    def one(name: str) -> tuple[str, Floats]:
        inputs = Inputs(table.values[name], calendar, spacing_s, weather)
        return _forecast_series(inputs, times, method)

    names = list(table.values.columns)
    with on_one_core(), ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
        made = dict(zip(names, pool.map(one, names), strict=True))
    expected = "weeks" if method == "ndf" else "learned"
    notes += [f"{name}: {_STAND_INS[b]}" for name, (b, _) in made.items() if b != expected]

    units = {name: f" [{unit}]" for name, unit in table.units.items()}
    headings = {name: name + units.get(name, "") for name in names}
    if units:
        headings |= _own_headings(history, calendar, hints)
    central = {headings[name]: values[:, 0] for name, (_, values) in made.items()}
    quantiles = {
        f"{name} q{percent:02}{units.get(name, '')}": values[:, i]
        for name, (_, values) in made.items()
        for i, percent in enumerate(PERCENTS, start=1)
    }
    bases = {name: basis for name, (basis, _) in made.items()}
    frames = pd.DataFrame(central, times), pd.DataFrame(quantiles, times)
    for path, frame in zip(outputs, frames, strict=True):
        if path:
            write_series(path, frame)
    return TableForecast(method, spacing_s, *frames, bases, notes)


def _own_headings(history: Path, calendar: Calendar, hints: Hints) -> dict[str, str]:
    """The file's own headings for the series whose units the reader took from them."""
    none = samples.SeriesRequest(names=())
    headings = read_samples(history, calendar.zone, hints, none).offered
    spelt = {split_unit(heading)[0]: heading for heading in headings if split_unit(heading)[1]}
    return spelt | {heading: heading for heading in spelt.values()}


def _spacing_s(table: SeriesTable) -> int:
    """The usual time between rows. Irregular rows get the nearest round spacing."""
    seconds = ms_of(table.values) // 1000
    if not len(gaps_s := np.diff(np.unique(seconds))) or not table.values.notna().any(axis=None):
        raise InputError(f"{table.origin}: needs at least two rows of values")
    if (usual_s := float(np.median(gaps_s))) > 1.5 * DAY_S:
        raise InputError(
            f"{table.origin}: its rows are over a day apart; give daily or closer ones"
        )
    if usual_s >= 60 and DAY_S % usual_s == 0 and (gaps_s == usual_s).mean() > 0.5:
        return int(usual_s)
    return int(SPACINGS_S[np.abs(np.log(SPACINGS_S / usual_s)).argmin()])


def _times_ahead(
    table: SeriesTable, calendar: Calendar, spacing_s: int, hours: int
) -> pd.DatetimeIndex:
    past = pd.DatetimeIndex(table.values.index).tz_convert(calendar.zone)
    last, spacing = past[-1], pd.Timedelta(seconds=spacing_s)
    if (last - past[-2]) % min(spacing, pd.Timedelta(hours=1)):
        last = pd.Timestamp(calendar.step_start(last, spacing_s)).tz_convert(calendar.zone)
    count = -(-hours * HOUR_S // spacing_s)
    if spacing_s <= HOUR_S:
        return pd.date_range(last + spacing, periods=count, freq=spacing)
    # Wider rows keep their time of day through a clock change.
    on_clock = pd.date_range(last.tz_localize(None) + spacing, periods=count, freq=spacing)
    return on_clock.tz_localize(calendar.zone, np.ones(count, dtype=bool), "shift_forward")


def _shortfall(weather: SeriesTable, times: pd.DatetimeIndex) -> Iterator[str]:
    known = weather.values.dropna(how="all").index
    if not (known < times[0] - timedelta(weeks=2)).any():
        yield "has under two weeks of the past, too little to learn the weather's effect from"
    elif known[-1] < times[-1] - timedelta(days=1):
        end = known[-1].tz_convert(times.tz)
        yield f"ends at {end:%Y-%m-%dT%H:%M}; from then on the weather is taken as unchanged"


def _forecast_series(inputs: Inputs, times: pd.DatetimeIndex, method: str) -> tuple[str, Floats]:
    """The basis, and [time, the forecast and then each quantile]."""
    history, spacing_s, levels = inputs.history, inputs.step_s, np.array(PERCENTS) / 100
    if history.isna().all():
        return "none", np.full((len(times), 1 + len(levels)), np.nan)
    if method == "ndf":
        times = times.tz_convert(UTC) if spacing_s <= HOUR_S else times
    else:
        inputs = replace(inputs, step_s=max(spacing_s, FINEST_STEP_S))
        model = fit(inputs, times[0])
        if model and (values := model.predict(inputs, times, levels)) is not None:
            return "learned", values
        history = without_spikes(history)
    naive = ndf(history, times, spacing_s, np.nan)
    offsets = np.c_[np.zeros(len(times)), ndf_quantiles(history, times, spacing_s, levels)]
    return naive.basis, np.maximum(naive.demand_m3h[:, None] + offsets, min(history.min(), 0))
