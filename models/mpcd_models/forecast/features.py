"""What the weeks before an origin say about each step after it.

The baseline is the last week's level plus a weekly pattern. Each feature is another view's
departure from it, in units of the series' usual error, so that one model can serve any series.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.forecast.grid import SATURDAY, SUNDAY, Grid
from mpcd_models.profile import Bools, Floats, Ints

WINDOW_DAYS = 56
AGES = np.arange(WINDOW_DAYS)
HALF_LIVES = np.array([28, 12, 3.5])
"""Both in days. A pattern is taken with each half-life."""
OUTLIER = 6
"""A reading is pulled in to so many median errors from its day's pattern."""
FINEST = 1e-4
"""The least that counts as a usual error, as a share of the mean flow."""


@dataclass(frozen=True)
class Features:
    """By [origin, lead], and then by feature."""

    baseline: Floats
    unit: Floats
    departures: Floats
    """Each is 0 where it says nothing."""
    context: Floats
    """When the step falls. Only trees can use these."""
    unrest: Floats
    """Recent noise and errors, which predict how large the next error will be."""


def features(grid: Grid, flow: Floats, weather: Floats, origins: Ints, leads: Ints) -> Features:
    """The features of each lead from each origin, both in steps of the `grid`.

    Only the `flow` before each origin is read. The grid must reach `WINDOW_DAYS` back from each.
    """
    day, hour = grid.day, max(grid.day // 24, 1)
    # [origin, days ago, steps since the origin's time of day]
    window = origins[:, None, None] - (AGES[:, None] + 1) * day + np.arange(day)
    kinds, steps = grid.kind[window], origins[:, None] + leads
    rows, slots, kind = np.arange(len(origins))[:, None], leads % day, grid.kind[steps]
    seen, daily = _tamed(flow[window].astype(np.float32), kinds >= SATURDAY)

    trend = _trend(daily)
    level = np.take_along_axis(trend, np.isfinite(trend).argmax(axis=1)[:, None], axis=1)
    shape = seen - trend[:, :, None]
    any_day, like_day, same_day = _patterns(shape, kinds)
    pattern = (same_day[:, :, 0] + like_day[:, :, 1]) / 2

    usual = pattern[kinds, rows[:, :, None], np.arange(day)]
    errors, noise = seen - level[:, :, None] - usual, np.abs(shape - usual)
    size = np.nan_to_num(_mean(np.abs(seen), (1, 2)))[:, None]
    unit = np.maximum(np.nan_to_num(_mean(noise, (1, 2)))[:, None], FINEST * size + 1e-12)
    ahead = pattern[kind, rows, slots]
    swing = ahead - pattern.mean(axis=(0, 2))[:, None]
    share = _ratio(swing, size).clip(-2, 2)

    by_day = _mean(errors, 2)
    latest = errors[:, 0, ::-1]
    # A burst shows first in the very readings that were pulled in.
    untamed = flow[origins - 1][:, None] - level - usual[:, 0, -1:]
    recent = [_mean(latest[:, :n], 1)[:, None] for n in (1, 2 * hour, 5 * hour, 12 * hour)]
    levels = [_mean(by_day[:, :n], 1)[:, None] for n in (1, 2, 4, 14, 28, WINDOW_DAYS)]
    by_slot = [_mean(errors[:, :n], 1) for n in (1, 3, 7)]
    sunday, holiday = pattern[SUNDAY, rows, slots], grid.holiday[steps]
    bridge = (grid.holiday[steps - day] | grid.holiday[steps + day]) & (kind < SATURDAY)
    departures = [
        *(same_day[kind, rows, h, slots] - ahead for h in (0, 2)),
        like_day[kind, rows, 2, slots] - ahead,
        *(any_day[rows, h, slots] - ahead for h in (0, 2)),
        _or(_median(shape[:, 6::7], 1)[rows, slots] - ahead, 0)
        * (leads < day)
        * (kind == grid.weekday[steps]),
        _around(pattern, hour)[kind, rows, slots] - ahead,
        swing,
        untamed.clip(-20 * unit, 20 * unit),
        *recent,
        *levels,
        _median(by_day[:, :7], 1)[:, None],
        _median(by_day[:, :28], 1)[:, None],
        _median(latest, 1)[:, None],
        *(levels[i] * share for i in (0, 2, 4)),
        *(error[rows, slots] for error in by_slot),
        *(_around(np.nan_to_num(error), 2 * hour)[rows, slots] for error in by_slot),
        *(_median(errors[:, :n], 1)[rows, slots] for n in (7, 21)),
        holiday * (pattern[grid.weekday[steps], rows, slots] - sunday),
        holiday * (pattern[SATURDAY, rows, slots] - sunday),
        bridge * (sunday - ahead),
    ]
    changes = [c for column in weather for c in _weather_changes(column, day, origins, steps)]
    changes += [change * share for change in changes]
    unrest = [
        _mean(noise[:, :2], (1, 2))[:, None],
        _mean(noise[:, :14], (1, 2))[:, None],
        _mean(noise, 1)[rows, slots],
        np.abs(levels[0]),
        np.abs(levels[4]),
        holiday * unit,
    ]
    context = [leads / hour, (grid.first + steps) % day / hour, kind, holiday, share]
    return Features(
        level + ahead,
        np.broadcast_to(unit, steps.shape),
        _stacked([*(column / unit for column in departures), *changes], steps.shape),
        _stacked(context, steps.shape),
        _stacked([unit / unit, *(_or(column / unit, 1) for column in unrest)], steps.shape),
    )


def _trend(daily: Floats) -> Floats:
    """[origin, days ago]: the mean level of the week around each day."""
    near = (np.abs(AGES[:, None] - AGES.clip(3, WINDOW_DAYS - 4)) <= 3).astype(np.float32)
    return _ratio(np.nan_to_num(daily) @ near, np.isfinite(daily) @ near)


def _patterns(shape: Floats, kinds: Ints) -> tuple[Floats, Floats, Floats]:
    """The mean shape of any day, of like days (all working days are), and of the same weekday.

    Each is [origin, half-life, slot], the last two by kind of day. One fills the next one's gaps.
    """
    known, filled = np.isfinite(shape), np.nan_to_num(shape)
    fading = (0.5 ** (AGES / HALF_LIVES[:, None])).astype(np.float32)
    totals = np.stack([fading @ (filled * (kinds == k)) for k in range(7)])
    counts = np.stack([fading @ (known & (kinds == k)).astype(np.float32) for k in range(7)])
    any_day = _ratio(totals.sum(axis=0), counts.sum(axis=0))
    any_day = _or(any_day, np.nan_to_num(_mean(any_day, 2))[:, :, None])
    alike = np.eye(7, dtype=np.float32)
    alike[:SATURDAY, :SATURDAY] = 1
    like_day = _or(_ratio(np.tensordot(alike, totals, 1), np.tensordot(alike, counts, 1)), any_day)
    return any_day, like_day, _or(_ratio(totals, counts), like_day)


def _stacked(columns: list[Floats], shape: tuple[int, ...]) -> Floats:
    """Each is broadcast to `shape`, and becomes an entry of a new last axis."""
    table = np.empty((len(columns), *shape), dtype=np.float32)
    for layer, column in zip(table, columns, strict=True):
        layer[:] = column
    return np.moveaxis(np.nan_to_num(table, copy=False), 0, -1)


def _tamed(seen: Floats, weekend: Bools) -> tuple[Floats, Floats]:
    """The window with its outliers pulled in, and the level of each of its days."""
    working, resting = (
        _median(np.where(weekend == wanted, seen, np.nan), 1)[:, None] for wanted in (False, True)
    )
    usual = np.where(weekend, resting, working)
    offset = _median(seen - usual, 2)[:, :, None]
    errors = seen - usual - offset
    spread = _median(np.abs(errors), 1)
    # Hours of the day differ in how much they vary.
    limit = OUTLIER * np.maximum(spread, _median(spread, 1)[:, None])[:, None]
    above = offset + errors.clip(-limit, limit)
    return usual + above, _mean(above, 2)


def _weather_changes(values: Floats, day: int, origins: Ints, steps: Ints) -> list[Floats]:
    """How the hours and days up to each step differ from the days before the origin."""
    totals, counts = (np.r_[0, np.cumsum(v)] for v in (np.nan_to_num(values), np.isfinite(values)))

    def mean(ends: Ints, length: int) -> Floats:
        count = counts[ends] - counts[ends - length]
        return _ratio(totals[ends] - totals[ends - length], count * (count >= length / 2))

    week = mean(origins[:, None], 7 * day)
    spells = [mean(steps + 1, length) for length in (max(day // 8, 1), day, 3 * day)]
    before = [mean(origins[:, None], length) for length in (day, 28 * day)]
    spells[0] = spells[0] - spells[1] + week
    return [spell - week for spell in (*spells, *before)]


def _around(by_slot: Floats, reach: int) -> Floats:
    return np.asarray(np.mean([np.roll(by_slot, n, -1) for n in range(-reach, reach + 1)], axis=0))


def _or(values: Floats, otherwise: Floats | float) -> Floats:
    return np.where(np.isnan(values), otherwise, values)


def _ratio(total: Floats, count: Floats) -> Floats:
    return np.asarray(total / np.where(count > 0, count, np.nan))


def _mean(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    """Of what is known. Unlike NumPy's, this and the median do not warn where nothing is."""
    known = np.isfinite(values)
    return _ratio(np.where(known, values, 0).sum(axis), known.sum(axis, dtype=np.float32))


def _median(values: Floats, axis: int) -> Floats:
    ordered, count = np.sort(values, axis), np.isfinite(values).sum(axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, i, axis) for i in ((count - 1) // 2, count // 2))
    return np.asarray((low + high).squeeze(axis) / 2)
