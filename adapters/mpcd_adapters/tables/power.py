"""A meter's load from a table."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import SeriesTable, read_table
from mpcd_adapters.tables.samples import NO_NUMBERS
from mpcd_adapters.tables.series import ms_of
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError, suggest
from mpcd_models.profile import DAY_S, HOUR_S, Profile
from mpcd_models.published import Published

MOST_DAYS = 5 * 366
_LAST_WORD = re.compile(r"(?:.*[\W_])?([km]?w|[km]?wh|kvah?|kvarh?)\W*", re.IGNORECASE)
_SPELT = {"mw": "MW", "mwh": "MWh", "w": "W", "wh": "Wh"}


@dataclass(frozen=True)
class Load:
    start: datetime
    power_kw: Profile
    """In one column, at even steps."""
    notes: list[str]
    zone: ZoneInfo | None = None
    """The local clock that the file names, where none was given."""


def read_load(path: Path, zone: ZoneInfo | None, hints: Hints, column: str | None) -> Load:
    """Without a zone, times stand as they are: on the file's own clock, or as if in UTC."""
    columns = [column] if column else None
    table = read_table(path, clock := zone or ZoneInfo("UTC"), hints, columns)
    if not zone and table.zone and table.zone.key != "UTC":
        clock = table.zone
    elif not zone:
        # Only times with an offset of their own read the same in another zone.
        shifted = read_table(path, ZoneInfo("Etc/GMT+1"), hints, columns)
        if shifted.values.index[0] == table.values.index[0]:
            raise InputError(f"{path}: its times have offsets; name the tariff's --timezone")
    table.notes[:] = [note for note in table.notes if not note.endswith(NO_NUMBERS)]
    try:
        return replace(_load(table, clock), zone=clock if clock is table.zone else None)
    except InputError as error:
        raise InputError("; ".join([f"{path}: {error}", *table.notes[:2]])) from None


def read_power(path: Path, zone: ZoneInfo, hints: Hints, column: str | None) -> Published:
    """In kW. Unlike a load that is billed, it may have gaps and uneven steps."""
    table = read_table(path, zone, hints, [column] if column else None)
    try:
        name = _the_series(table)
        scale, kind = factor(_unit(table, name) or "kW", Kind.POWER, Kind.ENERGY)
    except InputError as error:
        raise InputError(f"{path}: {error}".replace("--column", "column")) from None
    found = Published.of_samples(ms_of(table.values) // 1000, table.values[name].to_numpy())
    hours = (found.until_s - found.from_s) / HOUR_S if kind is Kind.ENERGY else 1
    if np.abs(kw := found.values * scale / hours).max() > 1e9:
        raise InputError(f"{path}: reaches {np.abs(kw).max():g} kW; mend that row")
    return replace(found, values=kw, notes=tuple(table.notes))


def _unit(table: SeriesTable, name: str) -> str:
    word = _LAST_WORD.fullmatch(re.sub(r"(?i)\b([km]) (?=w)|(?<=w) (?=h\b)", r"\1", name))
    unit = table.units.get(name) or (word[1] if word else "")
    return _SPELT.get(unit.lower(), unit)


def _the_series(table: SeriesTable) -> str:
    """A meter's export may also have its cost, its number, or reactive energy."""
    names = list(table.values.columns)
    electric = [name for name in names if re.fullmatch("(?i)[km]?wh?", _unit(table, name))]
    name, *others = electric or names
    if others:
        raise InputError(f"has {len(names)} series; with --column, {suggest('', names)}")
    if len(names) > 1:
        table.notes.append(f'read "{name}", the only series of power or energy')
    return str(name)


def _load(table: SeriesTable, zone: ZoneInfo) -> Load:
    if (name := _the_series(table)) in table.switched:
        raise InputError(f'"{name}" holds words for on and off; it needs power')
    series = table.values[name]
    times, values = pd.DatetimeIndex(series.index).tz_convert(zone), series.to_numpy()
    step_s = _step_s(times)
    if (empty := np.isnan(values)).any():
        raise InputError(
            f"has no value at {_shown(times[empty][0])} ({empty.sum():,} in all); fill the gaps"
        )
    if (negative := values < 0).any():
        raise InputError(
            f"is negative at {_shown(times[negative][0])}; export is not supported, so make it 0"
        )
    scale, kind = factor(_unit(table, name) or "kW", Kind.POWER, Kind.ENERGY)
    kw = values * scale * (HOUR_S / step_s if kind is Kind.ENERGY else 1)
    if kw.max() > 1e9:
        raise InputError(
            f"reaches {kw.max():g} kW at {_shown(times[int(kw.argmax())])}; mend that row"
        )
    power_kw = Profile(np.arange(len(kw) + 1) * step_s, kw[:, None])
    return Load(times[0].tz_convert("UTC").to_pydatetime(), power_kw, table.notes)


def _step_s(times: pd.DatetimeIndex) -> int:
    if len(times) < 2:
        raise InputError("has one time only; it needs at least two")
    steps_s = np.diff((times - times[0]).total_seconds()).round().astype(int)
    step_s = int(pd.Series(steps_s).mode()[0])
    if not 1 <= step_s <= HOUR_S:
        raise InputError(f"its rows are {step_s} s apart; a load needs steps of 1 s to 1 h")
    for i in np.flatnonzero(steps_s != step_s)[:1]:
        an_hour_more = steps_s[i] == step_s + HOUR_S
        clocks = ", or name the --timezone if the clocks changed" if an_hour_more else ""
        raise InputError(
            f"its rows are {step_s / 60:g} min apart, but {_shown(times[i + 1])} follows"
            f" {_shown(times[i])}; give a row for each step{clocks}"
        )
    if len(times) * step_s > MOST_DAYS * DAY_S:
        raise InputError(f"is longer than the limit of {MOST_DAYS} days; split it")
    return step_s


def _shown(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S}".removesuffix(":00")
