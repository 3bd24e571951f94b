"""From a table's own clock, and the order of its rows, to series by rising UTC time.

Rows may also stand for intervals: numbered hours and periods, or stamps at an interval's end.
"""

from collections import Counter
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.tables.columns import TableLayout
from mpcd_adapters.tables.hints import Hints, StampedAt
from mpcd_adapters.tables.series import as_index, counted
from mpcd_adapters.tables.times import DAY_MS, HOUR_MS, LOCAL
from mpcd_adapters.tables.zones import NamedZone, given_zone, shown, zone_in
from mpcd_models.errors import InputError
from mpcd_models.profile import Bools, Floats, Ints

_QUARTER_MS = 900_000
"""Clocks change only on a quarter of an hour, so all its times share an offset."""
_PER_HOUR = 1, 2, 4, 6, 12
"""How many periods an hour may have."""


class Clash(InputError):
    """Two values for one time."""


class TableClock:
    """With `later_wins`, a few times may have two values, as when a pump starts twice in the same
    second. Many of them mean that the times are misread, or that two series share a name."""

    def __init__(self, site: ZoneInfo, hints: Hints, layout: TableLayout, later_wins: bool) -> None:
        given = given_zone(hints.file_timezone) if hints.file_timezone else None
        named = zone_in(layout.zones, site)
        self.named = named if named and (named.certain or not given) else None
        """The zone that the file names, unless the user's overrules it."""
        self.zone = self.named.zone if self.named else given or site
        self._hints, self._layout, self._later_wins = hints, layout, later_wins
        self._remark, self._dropped = "", Counter[str]()

    def series(
        self, name: str, times: tuple[Ints, Ints, Ints], values: Floats, over_intervals: bool
    ) -> "pd.Series[float]":
        """`times` are from `Stamps.clock_times`. Values `over_intervals` stand at their starts."""
        midnight_ms, ms, offsets_min = times
        if self._layout.period is not None:
            ms = _period_ends_ms(midnight_ms, ms)
        clock_ms: Ints = midnight_ms + ms
        said = self._hints.stamps or self._layout.stamps
        if ends := said is StampedAt.END or (not said and _run_to_24(ms)):
            offsets_min = _counted_on(midnight_ms, ms, offsets_min, self.zone)
            clock_ms = _whole_ends_ms(clock_ms)
        passes = _in_utc(clock_ms, offsets_min, self.zone)
        if ends:
            # An interval that ends as the clocks change may be stamped by the old clock or the new.
            passes = min(_in_utc(clock_ms - 1, offsets_min, self.zone) + 1, passes, key=_misfits)
        skipped = int(((passes[0] < 0) & ~np.isnan(values)).sum())
        if skipped and self.named and (winter := self.named.winter):
            self.named, self.zone = NamedZone(winter, False), winter
            return self.series(name, times, values, over_intervals)
        mend = "if the file keeps another clock, give --file-timezone"
        self._dropped[f"at times that the clocks skip in {self.zone.key}; {mend}"] += skipped
        utc_ms, values = self._once_each(name, *self._one_pass(clock_ms, passes, values))
        if ends and over_intervals:
            utc_ms = _starts_ms(utc_ms)
            if not self._hints.stamps:
                self._remark = "each time is the end of its interval, as the file says"
        elif over_intervals and not said and _look_like_ends(clock_ms):
            doubt = "its times run from a step after midnight to midnight, and are read as starts"
            self._remark = f"{doubt}; give --stamps end, or --stamps start"
        return pd.Series(values, as_index(utc_ms), copy=False)

    def _one_pass(self, clock_ms: Ints, passes: Ints, values: Floats) -> tuple[Ints, Floats]:
        """The order of the rows tells the two passes through a repeated hour apart."""
        steps = np.diff(clock_ms)
        forward, back = int((steps > 0).sum()), int((steps < 0).sum())
        if back > forward:
            clock_ms, passes, values = clock_ms[::-1], passes[:, ::-1], values[::-1]
        shuffled = min(forward, back) > max(1, len(steps) / 10)
        (ms, second), values = passes, values.copy()
        repeated = np.flatnonzero(ms < second)
        for day in np.unique(clock_ms[repeated] // DAY_MS):
            at = repeated[clock_ms[repeated] // DAY_MS == day]
            late = _second_pass(clock_ms[at], values[at])
            ms[at[late]] = second[at[late]]
            if shuffled and late.any() and len(np.unique(values[at])) > 1:
                values[at] = np.nan
                why = "in the hour that the clocks repeat, since the rows are in no order"
                self._dropped[why] += len(at)
        return ms[ms >= 0], values[ms >= 0]

    def _once_each(self, name: str, ms: Ints, values: Floats) -> tuple[Ints, Floats]:
        if (np.diff(ms) > 0).all():
            return ms, values
        order = np.lexsort((~np.isnan(values), ms))  # a value beats the lack of one
        ms, values = ms[order], values[order]
        again = np.diff(ms) == 0
        clashes = np.flatnonzero(again & (np.abs(np.diff(values)) > 0))
        if len(clashes) > (max(2, len(ms) / 10) if self._later_wins else 0):
            i = clashes[0]
            time = datetime.fromtimestamp(ms[i] / 1000, self.zone)
            raise Clash(
                f'{time:%Y-%m-%dT%H:%M:%S} appears twice with different values for "{name}"'
                f" ({values[i]:g} and {values[i + 1]:g})"
            )
        self._dropped["followed by another for the same time"] += len(clashes)
        self._dropped["that repeat another"] += int(again.sum()) - len(clashes)
        last = np.append(~again, True)
        return ms[last], values[last]

    @property
    def notes(self) -> list[str]:
        zone = f"times are in {shown(self.zone)}, as the file says" if self.named else ""
        dropped = (f"dropped {counted(n, 'value')} {why}" for why, n in self._dropped.items() if n)
        return [*filter(None, (zone, self._remark)), *dropped]


def _in_utc(clock_ms: Ints, offsets_min: Ints, zone: ZoneInfo) -> Ints:
    """[pass, time]. The two differ in an hour that repeats, and are negative in a skipped one."""
    which, quarters = pd.factorize(clock_ms // _QUARTER_MS)
    local = pd.DatetimeIndex((quarters * _QUARTER_MS).astype("datetime64[ms]"))
    passes = [local.tz_localize(zone, np.full(len(local), dst), "NaT") for dst in (True, False)]
    quarters_ms = np.array([own.to_numpy("datetime64[ms]").astype(int) for own in passes])
    zoned_ms = quarters_ms[:, which] + clock_ms % _QUARTER_MS
    return np.where(offsets_min == LOCAL, zoned_ms, clock_ms - 60_000 * offsets_min)


def _misfits(passes: Ints) -> int:
    """How many times are skipped by the clocks, or fall on another."""
    once = passes[0][(passes[0] == passes[1]) & (passes[0] >= 0)]
    return int((passes[0] < 0).sum()) + len(once) - len(pd.unique(once))


def _second_pass(clock_ms: Ints, values: Floats) -> Bools:
    """Which samples of the repeated hour come after the clocks have gone back."""
    if len(back := np.flatnonzero(np.diff(clock_ms) < 0)) == 1:
        return np.asarray(np.arange(len(clock_ms)) > back[0])
    late = np.zeros(len(clock_ms), bool)
    for time in np.unique(clock_ms):
        at = np.flatnonzero(clock_ms == time)
        late[at] = ~np.isclose(values[at], values[at[0]], 0, 0, equal_nan=True)
        late[at[-1]] |= len(at) > 1 and not late[at].any()
    return late


def _period_ends_ms(midnight_ms: Ints, ms: Ints) -> Ints:
    """When each period ends. `ms` is a whole hour plus the period's number in the hour or day."""
    hours, number = np.divmod(ms, HOUR_MS)
    most = int(number.max(initial=1))
    if hours.any() and most <= _PER_HOUR[-1]:
        per_hour = next(count for count in _PER_HOUR if most <= count)
        return np.asarray((hours - hours.all()) * HOUR_MS + number * (HOUR_MS // per_hour))
    days, day = np.unique(midnight_ms, return_inverse=True)
    np.maximum.at(last := np.zeros(len(days), int), day, number)
    by_day = np.sum([n * ((23 * n <= last) & (last <= 25 * n)) for n in _PER_HOUR], axis=0)
    if most > 25 * by_day.max(initial=0):
        raise InputError(f"its periods go up to {most}, which tells no length; give a whole day")
    # Markets and meters shorten their periods, so a later day with fewer has been cut short.
    by_day = np.maximum.accumulate(by_day).clip(by_day[by_day > 0][0])
    if (last > 25 * by_day).any():
        raise InputError("its periods change their length on a day that is not whole; complete it")
    return np.asarray(number * (HOUR_MS // by_day[day]))


def _run_to_24(ms: Ints) -> bool:
    """Whether times of day run from just after midnight to 24:00, as hours 1 to 24 do."""
    return bool(len(ms) and ms.max() >= DAY_MS and 0 < ms.min() <= HOUR_MS)


def _look_like_ends(clock_ms: Ints) -> bool:
    """Whether the times cover whole days, but from one step after midnight until midnight."""
    times_ms = np.sort(clock_ms)  # np.unique hashes, which is far slower for a year of minutes
    times_ms = times_ms[np.diff(times_ms, append=np.inf) > 0]
    if len(times_ms) < 24:
        return False
    return bool(times_ms[0] % DAY_MS == times_ms[1] - times_ms[0] and not times_ms[-1] % DAY_MS)


def _counted_on(midnight_ms: Ints, ms: Ints, offsets_min: Ints, zone: ZoneInfo) -> Ints:
    """The offsets, where a day of 23 or 25 hours that just counts on has midnight's throughout."""
    offsets_min = offsets_min.copy()
    for day_ms in np.unique(midnight_ms[offsets_min == LOCAL]).tolist():
        midnight = datetime(1970, 1, 1, tzinfo=zone) + timedelta(milliseconds=day_ms)
        length_ms = round(1000 * ((midnight + timedelta(1)).timestamp() - midnight.timestamp()))
        if length_ms != DAY_MS:
            ends_ms = np.unique(ms[midnight_ms == day_ms])
            if length_ms in ends_ms and (np.diff(ends_ms, prepend=0) == ends_ms[0]).all():
                offset = midnight.utcoffset() or timedelta()
                offsets_min[midnight_ms == day_ms] = offset // timedelta(minutes=1)
    return offsets_min


def _whole_ends_ms(clock_ms: Ints) -> Ints:
    """The ends rounded up, where a file ends a quarter of an hour at 00:14 or 00:14:59."""
    for short_ms in (1000, 60_000):
        if not ((clock_ms + short_ms) % 300_000).any():
            return clock_ms + short_ms
    return clock_ms


def _starts_ms(ends_ms: Ints) -> Ints:
    """An interval starts at the end before it. After a gap, it is as long as its neighbours."""
    if len(ends_ms) < 2:
        return ends_ms - HOUR_MS
    apart_ms = np.diff(ends_ms)
    own, after = np.r_[apart_ms[0], apart_ms], np.r_[apart_ms, apart_ms[-1]]
    before = np.r_[own[0], own[:-1]]
    after[-1], before[:2] = before[-1], after[:2]
    lengths_ms = np.where((own == before) | (own == after), own, np.min([before, own, after], 0))
    lengths_ms[0] = lengths_ms[1]
    return np.asarray(ends_ms - lengths_ms)
