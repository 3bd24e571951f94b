"""A meter's electric load from a table: which series it is, in what unit, and at what steps."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.tables.headings import words_of
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.names import units_in
from mpcd_adapters.tables.reader import read_numeric
from mpcd_adapters.tables.samples import NO_NUMBERS, Samples, SeriesRequest
from mpcd_adapters.tables.series import ms_of
from mpcd_adapters.tables.source import Download
from mpcd_adapters.tables.zones import given_zone
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError, suggest
from mpcd_models.profile import DAY_S, HOUR_S, Ints, Profile
from mpcd_models.published import Published

MOST_DAYS = 5 * 366
_SHORTEST_DAY_S = 23 * HOUR_S
_UNIT_TITLE = r"(?im)\b(?:units?|uom|einheit|(?:values|data|readings) (?:are )?in)\b(.*)"
_IMPORT = re.compile(r"import|E\d")
"""Energy drawn from the grid, as `formats` names it or by its suffix in NEM12."""
_EXPORT = re.compile(r"B\d$|(?i:.*(export|feed.?in|einspeis))")
_ENERGY_WORDS = {"energy", "usage", "consumption", "energie", "énergie", "verbrauch", "consumo"}
_TOTAL_WORDS = re.compile(r"(?i)regist|cumul|kumul|total|reading|index|counter|stand\b|lifetime")


@dataclass(frozen=True)
class _Metered:
    values: "pd.Series[float]"
    """In kW, or in kWh from each time to the next."""
    scale: float
    """What the file's numbers were multiplied by."""
    is_energy: bool
    notes: list[str]
    zone: ZoneInfo | None
    """The time zone, if the file names it."""


@dataclass(frozen=True)
class Load:
    start: datetime
    power_kw: Profile
    """In one column, with a row for each of the meter's intervals."""
    notes: list[str]
    zone: ZoneInfo | None = None
    """The local clock that the file names, where none was given."""


def read_load(path: Path, zone: ZoneInfo | None, hints: Hints, column: str | None) -> Load:
    """A load to be billed, which must have a value for every interval.

    `zone` is the tariff's. Without one, times stay on the file's own clock, or count as UTC.
    `column` names the series, where the energy drawn from the grid cannot be told.
    """

    def read(zone: ZoneInfo, hints: Hints = hints) -> _Metered:
        return _metered(path, zone, hints, column, imported=True)

    metered = read(clock := zone or ZoneInfo("UTC"))
    if not zone and metered.zone and metered.zone.key != "UTC":
        clock = metered.zone
    # Only times with an offset of their own read the same in another zone.
    elif not zone and read(ZoneInfo("Etc/GMT+1")).values.index[0] == metered.values.index[0]:
        raise InputError(f"{path}: its times have offsets; name the tariff's --timezone")
    own = metered.zone or (given_zone(hints.file_timezone) if hints.file_timezone else clock)
    if (filled := _with_repeated_hours(metered, own)) is not metered:
        # With a load in the hour that spring skips, the file keeps one offset and has no such hour.
        whole = np.nansum(read(clock, replace(hints, file_timezone="UTC")).values)
        metered = filled if np.isclose(whole, np.nansum(metered.values), 1e-12) else metered
    with _with_notes(path, metered.notes):
        load = _load(metered, clock, zoned=bool(zone or metered.zone))
    return replace(load, zone=clock if clock is metered.zone else None)


def read_power(
    path: Path | Download, zone: ZoneInfo, hints: Hints, column: str | None, factor: float = 1.0
) -> Published:
    """Power in kW. Unlike a load that is billed, it may have gaps and uneven steps.

    The caller applies its `factor`. Where that is the conversion to kW, it is not done here too.
    """
    try:
        metered = _metered(path, zone, hints, column, imported=False)
    except InputError as error:
        raise InputError(str(error).replace("--column", "column")) from None
    values = metered.values.to_numpy() / (factor if np.isclose(factor, metered.scale) else 1)
    found = Published.of_samples(ms_of(metered.values) // 1000, values)
    hours = (found.until_s - found.from_s) / HOUR_S if metered.is_energy else 1
    if np.abs(kw := found.values / hours).max(initial=0) > 1e9:
        raise InputError(f"{path}: reaches {np.abs(kw).max():g} kW; mend that row")
    return replace(found, values=kw, notes=tuple(metered.notes))


@contextmanager
def _with_notes(path: Path | Download, notes: list[str]) -> Iterator[None]:
    """What the reader has dropped often explains a refusal."""
    try:
        yield
    except InputError as error:
        raise InputError("; ".join([f"{path}: {error}", *notes[:3]])) from None


def _metered(
    path: Path | Download, zone: ZoneInfo, hints: Hints, column: str | None, imported: bool
) -> _Metered:
    """The table's series of power or energy. With `imported`, the one drawn from the grid."""
    request = SeriesRequest([column] if column else None)
    found = read_numeric(path, zone, hints, request)
    with _with_notes(path, found.notes):
        name = _the_series(found, imported and not column)
        if name in found.switched:
            raise InputError(f'"{name}" holds words for on and off; it needs power')
        scale, kind = factor(_unit(found, name), Kind.POWER, Kind.ENERGY)
    values, notes = found.series[name], [n for n in found.notes if not n.endswith(NO_NUMBERS)]
    if kind is Kind.ENERGY and _is_running_total(name, values, notes):
        request = replace(request, at_instants=lambda name, unit: True)
        values = read_numeric(path, zone, hints, request).series[name].diff().shift(-1).iloc[:-1]
        notes.append(f'"{name}" is a running total, so each interval has its rise')
    return _Metered(values * scale, scale, kind is Kind.ENERGY, notes, found.zone)


def _stated_units(found: Samples, name: str) -> list[str]:
    if unit := found.units.get(name):
        per_unit = units_in(unit.partition("/")[2])  # as a price is
        return [unit] if per_unit else units_in(unit) or [unit]
    return units_in(name)


def _unit(found: Samples, name: str) -> str:
    titled = units_in(" ) ".join(re.findall(_UNIT_TITLE, found.title)))
    units = _stated_units(found, name) or titled
    if len(units) > 1:
        raise InputError(f'"{name}" could be in {" or ".join(units)}; name one in its heading')
    hourly = (np.diff(ms_of(found.series[name])) >= 1000 * HOUR_S).all()
    if not (units or hourly) and _ENERGY_WORDS.intersection(words_of(name)):
        raise InputError(f'"{name}" has no unit; head it "{name} (kWh)" or "{name} (kW)"')
    return units[0] if units else "kW"


def _the_series(found: Samples, imported: bool) -> str:
    """A meter's export may also have its cost, its number, reactive energy or energy sent out."""
    names = list(found.series)
    electric = [
        name
        for name in names
        if any(re.fullmatch("[kM]?Wh?", unit) for unit in _stated_units(found, name))
    ]
    reactive = all(units_in(found.units.get(name, name)) for name in names)
    fitting = electric or (names[:1] if reactive else names)
    if imported and "import" in found.offered:
        fitting = [name for name in names if name == "import"]
    elif imported:
        drawn = [name for name in fitting if not _EXPORT.match(name)]
        fitting = [name for name in drawn if _IMPORT.fullmatch(name)] or drawn
    if not fitting:
        raise InputError(f"has no values of imported energy; with --column, {suggest('', names)}")
    name, *others = fitting
    if others:
        raise InputError(f"has {len(names)} series; with --column, {suggest('', names)}")
    if sent := [f'"{n}"' for n in electric if n != name and _EXPORT.match(n)]:
        found.notes.append(f'read "{name}"; left out {", ".join(sent)}, as no export is credited')
    elif len(electric) < 2 <= len(names):
        found.notes.append(f'read "{name}", the only series of power or energy')
    elif len(names) > 1:
        found.notes.append(f'read "{name}", the energy drawn from the grid')
    return name


def _is_running_total(name: str, values: "pd.Series[float]", notes: list[str]) -> bool:
    """Whether it rises, and either is headed like a register or never falls for over a day."""
    steps = np.diff(values.dropna())
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if _TOTAL_WORDS.search(name):
        return rises > 2 + 10 * falls
    if falls or rises < 12:
        return False
    if np.ptp(ms_of(values)) > 25_000 * HOUR_S:
        return True
    notes.append(f'"{name}" never falls; if it is a running total, head it "Register (kWh)"')
    return False


def _with_repeated_hours(metered: _Metered, zone: ZoneInfo) -> _Metered:
    """Some utilities give the hour that the clocks repeat only once. It then stands for both: its
    power holds twice, and its energy is shared, so that the total stays what the file says."""
    values = metered.values
    local = pd.DatetimeIndex(values.index).tz_convert(zone).tz_localize(None)
    first, second = (local.tz_localize(zone, np.full(len(local), dst)) for dst in (True, False))
    repeated = np.asarray(first != second)
    given = repeated & values.notna().to_numpy()
    doubled = local[given][local[given].duplicated()].normalize()
    if not (once := given & ~local.normalize().isin(doubled)).any():
        return metered
    shares = values[once].to_numpy() / (2 if metered.is_energy else 1)
    passes = (pd.Series(shares, times[once].tz_convert("UTC")) for times in (first, second))
    filled = pd.concat([*passes, values])
    filled = filled[~filled.index.duplicated()].sort_index()
    if (filled.index[0], filled.index[-1]) != (values.index[0], values.index[-1]):
        return metered  # the load begins or ends within those hours
    how = "share its energy" if metered.is_energy else "have its power"
    days = ", ".join(local[once].strftime("%Y-%m-%d").unique())
    note = f"the hour that the clocks repeat on {days} is given once, so both hours {how}"
    return replace(metered, values=filled, notes=[*metered.notes, note])


def _load(metered: _Metered, zone: ZoneInfo, zoned: bool) -> Load:
    times = pd.DatetimeIndex(metered.values.index).tz_convert(zone)
    values, lengths_s = metered.values.to_numpy(), _lengths_s(times, zoned)
    if (empty := np.isnan(values)).any():
        raise InputError(
            f"has no value at {_shown(times[empty][0])} ({empty.sum():,} in all); fill the gaps"
        )
    if (negative := values < 0).any():
        raise InputError(
            f"is negative at {_shown(times[negative][0])}; export is not supported, so make it 0"
        )
    kw = values * (HOUR_S / lengths_s if metered.is_energy else 1)
    if kw.max() > 1e9:
        raise InputError(
            f"reaches {kw.max():g} kW at {_shown(times[int(kw.argmax())])}; mend that row"
        )
    power_kw = Profile(np.r_[0, np.cumsum(lengths_s)], kw[:, None])
    return Load(times[0].tz_convert("UTC").to_pydatetime(), power_kw, metered.notes)


def _lengths_s(times: pd.DatetimeIndex, zoned: bool) -> Ints:
    """Another step than the usual one is a gap, unless it is kept for a day, as by a new meter."""
    if len(times) < 2:
        raise InputError("has one time only; it needs at least two")
    steps_s = np.diff((times - times[0]).total_seconds()).round().astype(int)
    usual_s = int(pd.Series(steps_s).mode()[0])
    if not 1 <= usual_s <= HOUR_S:
        raise InputError(f"its rows are {usual_s} s apart; a load needs steps of 1 s to 1 h")
    lengths_s = np.r_[steps_s, steps_s[-1]]
    runs = np.cumsum(np.diff(lengths_s, prepend=-1) != 0)
    kept = (np.bincount(runs, lengths_s)[runs] >= _SHORTEST_DAY_S) & (lengths_s <= HOUR_S)
    for i in np.flatnonzero((lengths_s != usual_s) & ~kept)[:1]:
        changed = steps_s[i] == usual_s + HOUR_S and not zoned
        clocks = ", or name the --timezone if the clocks changed" if changed else ""
        raise InputError(
            f"its rows are {usual_s / 60:g} min apart, but {_shown(times[i + 1])} follows"
            f" {_shown(times[i])}; give a row for each step{clocks}"
        )
    if lengths_s.sum() > MOST_DAYS * DAY_S:
        raise InputError(f"is longer than the limit of {MOST_DAYS} days; split it")
    return np.asarray(lengths_s)


def _shown(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S}".removesuffix(":00")
