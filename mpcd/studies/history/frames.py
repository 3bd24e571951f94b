"""Checks each recorded series, and gives it a value at each of the common times.

A few values that cannot be right are a faulty sensor, and are dropped. If most are, the unit is
wrong, and the records are refused.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd

from mpcd.site.site import Site
from mpcd.site.telemetry import PARTS, WITNESSES
from mpcd.studies.history.timeline import Timeline, polled_ms
from mpcd_adapters.tables.series import as_index, counted, ms_of
from mpcd_models.errors import InputError
from mpcd_models.estimation.level_sensor import possible_volume
from mpcd_models.plant import Plant, Station, Tank
from mpcd_models.profile import Bools, Floats, Ints

Series: TypeAlias = "pd.Series[float]"
SeriesByKey: TypeAlias = "dict[tuple[str, str], Series]"
"""By the part of [telemetry], such as "flows", and the name in that part."""
WRONG_UNIT = 3.0
"""A factor that is less than the 3.6 from L/s to m3/h, and more than any wear explains."""
SPIKE = 10
"""A flow or power of this many times the usual cannot be right."""
HEADS_M = -450, 6000
"""The heads that are possible above sea level, wherever people live."""
_FIGURES = {"flows": "flow_m3h", "power": "power_kw"}


def common_frames(
    site: Site, series: SeriesByKey, all_polled: bool, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """A frame for each part of [telemetry]. Levels are interpolated, and all else is held.

    "shown" and "second_levels" have a level only at the times when it was sampled. `all_polled`
    says that no series is reported only on change. What is dropped or filled goes into `notes`.
    """
    plant, line = site.plant, Timeline(series.values(), site.file.telemetry.max_gap)
    columns: dict[str, dict[str, Floats]] = {part: {} for part in (*PARTS, *WITNESSES, "shown")}
    interpolated = held = 0
    for (part, name), samples in series.items():
        if part == "tanks":
            columns["shown"][name] = line.as_sampled(samples)
            possible = _volumes(plant.tanks[plant.tank_names.index(name)], samples, notes)
            columns[part][name], between = line.interpolated(possible)
            interpolated += int(between.sum())
        elif part == "second_levels":
            columns[part][name] = line.as_sampled(samples)
        else:
            values, age_ms, stale = _held(plant, series, part, name, line, all_polled, notes)
            columns[part][name] = values = np.where(stale, np.nan, values)
            held += int(((age_ms > 0) & ~np.isnan(values)).sum())
    if not line.regular:
        how = "levels interpolated, the rest held"
        notes.append(f"irregular samples are put on whole minutes: {how}")
    if line.regular and interpolated:
        notes.append(f"filled {counted(interpolated, 'level')} by interpolation")
    if line.regular and held:
        notes.append(f"filled {counted(held, 'other value')} with the one before")
    # Where nothing was sampled, a row is worth having only while the levels are known.
    leading = columns["tanks"].values() or [c for part in columns.values() for c in part.values()]
    known = np.any([~np.isnan(column) for column in leading], axis=0)
    rows = known | np.isin(line.ms, line.sampled)
    if gaps := int((np.diff(rows.astype(int)) < 0).sum()):
        notes.append(f"left {counted(gaps, 'gap')} longer than telemetry.max_gap")
    times = as_index(line.ms[rows])
    return {
        part: pd.DataFrame({name: column[rows] for name, column in named.items()}, times)
        for part, named in columns.items()
    }


def _held(
    plant: Plant,
    series: SeriesByKey,
    part: str,
    name: str,
    line: Timeline,
    all_polled: bool,
    notes: list[str],
) -> tuple[Floats, Ints, Bools]:
    """One series at the common times: its last value, the age of that, and where it is too old."""
    samples, key = series[part, name], f"telemetry.{part}.{name}"
    evenly = polled_ms(ms_of(samples)) is not None
    if part == "outflows":
        return line.held(samples, polled=True)
    if part in ("pumps", "valves", "floats"):
        # A status that seldom repeats itself is reported on change, however evenly it switches.
        return line.held(samples, all_polled or (evenly and (samples.diff() == 0).mean() > 0.2))
    station = next((s for s in plant.stations if s.name == name), None)
    pumps = station.pumps if station else (name,)

    def statuses(ms: Ints) -> Floats:
        unknown, found = np.full(len(ms), np.nan), (series.get(("pumps", p)) for p in pumps)
        return np.column_stack([unknown if s is None else line.latest(s, ms)[0] for s in found])

    if part in _FIGURES:
        station = station or next(s for s in plant.stations if name in s.pumps)
        on = statuses(ms_of(samples))
        samples = _duties(key, samples, on, _tabled(station, pumps, on, _FIGURES[part]), notes)
    else:
        samples = _kept(key, samples, samples.between(*HEADS_M).to_numpy(), notes)
    values, age_ms, stale = line.held(samples, all_polled or evenly)
    if (all_polled or evenly) and age_ms.any():
        # A meter may fall silent while its pumps rest, but its value ends when they switch.
        now, then = statuses(line.ms), statuses(line.ms - age_ms)
        stale &= ~(now == 0).all(axis=1) | all_polled
        stale |= ((now > 0) != (then > 0)).any(axis=1)
    return values, age_ms, stale


def _volumes(tank: Tank, m3: Series, notes: list[str]) -> Series:
    key = f"telemetry.tanks.{tank.name}"
    codes, distinct = pd.factorize(m3, use_na_sentinel=False)
    kept = _kept(key, m3, np.array([possible_volume(tank, v) for v in distinct])[codes], notes)
    if (fullest := kept.max() / tank.max_m3) < 0.02:
        raise _wrong_unit(key, f"the tank is never more than {fullest:.1%} full")
    if fullest < 1 / WRONG_UNIT and np.ptp(m3.index.to_numpy("datetime64[D]")).astype(int) > 1:
        notes.append(f"{key}: never more than {fullest:.0%} full; is its unit right?")
    return kept


def _duties(key: str, values: Series, on: Floats, tabled: Floats, notes: list[str]) -> Series:
    """Checks a flow or a power against the statuses `on` and the site file's figures."""
    working = (values > 0) & np.asarray((on > 0).any(axis=1))
    ratios = (values / tabled)[working].dropna()
    if len(ratios) > 2 and not 1 / WRONG_UNIT < (ratio := ratios.median()) < WRONG_UNIT:
        raise _wrong_unit(key, f"the records are {ratio:.3g} times the station's figures")
    if working.sum() < 3:
        return _kept(key, values, (values > -0.5 * max(values.max(), 1)).to_numpy(), notes)
    usual = values[working].median()
    return _kept(key, values, values.between(-0.5 * usual, SPIKE * usual).to_numpy(), notes)


def _tabled(station: Station, pumps: tuple[str, ...], on: Floats, figure: str) -> Floats:
    """The site file's "flow_m3h" or "power_kw" for each row of `on`, which is [sample, pump]."""
    changes = np.r_[True, np.diff(on > 0, axis=0).any(axis=1)]  # far fewer rows to sort
    patterns, which = np.unique(on[changes] > 0, axis=0, return_inverse=True)
    states = (station.state_of(set(np.array(pumps)[pattern])) for pattern in patterns)
    figures = np.array([getattr(state, figure) for state in states])[which[np.cumsum(changes) - 1]]
    # No real pump has a figure as small as 1. It stands in for one that is yet to be fitted.
    known = all(getattr(state, figure) > 1 for g in station.groups for state in g.states[1:])
    return np.where(known & (figures > 0) & ~np.isnan(on).any(axis=1), figures, np.nan)


def _kept(key: str, values: Series, possible: Bools, notes: list[str]) -> Series:
    """Drops the values that are not `possible`, unless those are most of them."""
    wrong = int((~possible & values.notna()).sum())
    if wrong > values.count() / 2:
        raise _wrong_unit(key, f"{wrong / values.count():.0%} of the values cannot be right")
    if wrong:
        notes.append(f"{key}: dropped {counted(wrong, 'value')} that cannot be right")
    return values.where(possible)


def _wrong_unit(key: str, cause: str) -> InputError:
    return InputError(f"{key}: {cause}; correct its unit or scale, or the site's own figures")
