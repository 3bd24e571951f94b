"""Cells as times. Which number is the day may show only at the file's end, so a cell first becomes
a stamp: the number of its day as written, and its ms since midnight."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.tables.hints import DateOrder
from mpcd_adapters.tables.names import tidy
from mpcd_adapters.tables.spelling import SHAPE, Span, Spelling, count_ms, spelling
from mpcd_adapters.tables.zones import offset_min
from mpcd_models.errors import InputError
from mpcd_models.profile import Bools, Ints

HOUR_MS, DAY_MS = 3_600_000, 86_400_000
NO_TIME = -1
LOCAL = 9999
"""In place of an offset."""
_DAY = 2**27
_EPOCH = date(1970, 1, 1).toordinal()
_Digits = Callable[[Span | None], Ints]
"""Reads the number that stands in one place of many cells."""


class _Day(NamedTuple):
    first: int
    second: int
    third: int
    order: DateOrder | None
    """Where the spelling leaves no doubt."""
    offset_min: int


class Stamps:
    def __init__(self, zone: ZoneInfo, order: DateOrder | None) -> None:
        self._zone, self._order = zone, order
        self._days: dict[_Day, int] = {}
        self._examples: list[tuple[int, str]] = []
        self._clocks: set[int] = set()

    def read(self, cells: "pd.Series[str]") -> Ints:
        """`NO_TIME` for a cell that holds none. The index of `cells` is the row."""
        texts = cells.to_numpy(object)
        if len(set(texts[:100])) == 100 and not cells.hasnans:
            codes = np.arange(len(texts))  # a search for repeats would take longer than it saves
        else:
            codes, texts = pd.factorize(texts)
        rows = np.zeros(len(texts) + 1, int)
        rows[codes[::-1]] = cells.index[::-1]
        stamps = self._read(texts, rows)
        if len(odd := np.flatnonzero(stamps == NO_TIME)):
            stamps[odd] = self._read(
                np.array([plain_time(t) for t in texts[odd]], object), rows[odd]
            )
        if len(self._clocks) < 3:
            self._clocks.update(np.unique(stamps[stamps != NO_TIME] % _DAY)[:3].tolist())
        return np.asarray(np.append(stamps, NO_TIME)[codes])

    def _read(self, texts: np.ndarray, rows: Ints) -> Ints:
        stamps = np.full(len(texts), NO_TIME)
        if not len(texts):
            return stamps
        shapes, first = "\0".join(texts).translate(SHAPE), texts[0].translate(SHAPE)
        if shapes + "\0" == (first + "\0") * len(texts) and (spelt := spelling(first)):
            return self._of_one_shape(spelt, texts, rows)
        codes, distinct = pd.factorize(np.array(shapes.split("\0"), object))
        for shape, at in zip(distinct, positions(codes), strict=True):
            if spelt := spelling(shape):
                stamps[at] = self._of_one_shape(spelt, texts[at], rows[at])
        return stamps

    def _of_one_shape(self, spelt: Spelling, texts: np.ndarray, rows: Ints) -> Ints:
        letters = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8)
        letters = letters.reshape(len(texts), -1)

        def number(span: Span | None) -> Ints:
            total = np.zeros(len(texts), int)
            for i in range(*span or (0, 0)):
                total = total * 10 + (letters[:, i] - ord("0"))
            return total

        ms, wrong = _ms_of_day(spelt, number)
        if span := spelt.clock.get("offset"):
            offset = _offset_min(texts[0], span, number)
            wrong |= np.abs(offset) > 14 * 60
        else:
            offset = np.full(len(texts), self._named_offset(spelt.zone, texts[0], rows[0]))
        for i in np.flatnonzero(wrong):
            raise InputError(f'row {rows[i]}: "{texts[i]}" is not a time of day; mend it')

        parts = [number(span) for span in spelt.date]
        order = DateOrder.YMD if spelt.date[0][1] - spelt.date[0][0] == 4 else None
        if spelt.month:
            parts.insert(1, np.full(len(texts), spelt.month))
            short = spelt.date[1][1] - spelt.date[1][0] == 2
            order = order or (self._order if short and self._order is DateOrder.YMD else None)
            order = order or DateOrder.DMY
        keys = ((parts[0] * 100 + parts[1]) * 10_000 + parts[2]) * 20_000 + offset
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        numbers = []
        for i in firsts:
            day = _Day(int(parts[0][i]), int(parts[1][i]), int(parts[2][i]), order, int(offset[i]))
            if day not in self._days:
                self._days[day] = len(self._days)
                self._examples.append((int(rows[i]), texts[i]))
            numbers.append(self._days[day])
        return np.asarray(np.array(numbers)[which] * _DAY + ms)

    def _named_offset(self, name: str, text: str, row: int) -> int:
        if not name:
            return LOCAL
        if (offset := offset_min(name, self._zone)) is None:
            raise InputError(f'row {row}: "{text}" has an unknown zone; write it like +01:00')
        return offset

    def settle(self) -> list[str]:
        """Decide what the days are, once all are read. Returns notes."""
        orders = [self._order] if self._order else list(DateOrder)
        read = {order: [_days_since_1970(day, order) for day in self._days] for order in orders}
        faults = {order: days.count(None) for order, days in read.items()}
        best = min(orders, key=faults.__getitem__)
        if faults[best]:
            row, text = min(e for e, d in zip(self._examples, read[best], strict=True) if d is None)
            said = f" in the order {best}" * any(not day.order for day in self._days)
            raise InputError(f'row {row}: "{text}" is not a date from 1971 to 2200{said}; mend it')
        fitting = {order: np.array(read[order], int) for order in orders if not faults[order]}
        notes = []
        if any((days != fitting[best]).any() for days in fitting.values()):
            best = self._unbroken(fitting)
            notes.append(f"dates are read in the order {best}, the only one in which they run on")
        self._midnight_ms = fitting[best] * DAY_MS
        self._offsets_min = np.array([day.offset_min for day in self._days], int)
        return notes

    def _unbroken(self, fitting: dict[DateOrder, Ints]) -> DateOrder:
        """The one order in which most days follow each other. A few dates alone could be months."""
        steps = {order: np.diff(np.unique(days)) for order, days in fitting.items()}
        unbroken = [order for order, step in steps.items() if (step == 1).sum() > len(step) / 2]
        if len(unbroken) == 1 and (len(self._clocks) > 2 or len(self._days) > 12):
            return unbroken[0]
        differs = np.ptp(list(fitting.values()), axis=0) > 0
        row, text = min(e for e, doubt in zip(self._examples, differs, strict=True) if doubt)
        raise InputError(
            f'row {row}: the date "{text}" is ambiguous, and no other row tells day from month;'
            f" give --date-order {' or '.join(fitting)}"
        )

    def clock_times(self, stamps: Ints) -> tuple[Ints, Ints, Ints]:
        """On the file's clock, midnight in ms since 1970 and the ms since then. Third is that
        clock's offset in minutes, or `LOCAL`."""
        day, ms = np.divmod(stamps, _DAY)
        return self._midnight_ms[day], ms, self._offsets_min[day]


def _ms_of_day(spelt: Spelling, number: _Digits) -> tuple[Ints, Bools]:
    """With the cells that hold no time of day."""
    hour, minute, second = (number(spelt.clock.get(part)) for part in "hms")
    if spelt.half:
        hour = np.where(hour > 12, hour, hour % 12 + 12 * (spelt.half == "p"))
    ms = ((hour * 60 + minute) * 60 + second) * 1000
    if span := spelt.clock.get("f"):
        width = min(span[1] - span[0], 3)
        ms += number((span[0], span[0] + width)) * 10 ** (3 - width)
    # Markets number the hours of the longest day up to 25.
    return ms, (minute > 59) | (second > 60) | (ms > DAY_MS + HOUR_MS * ("m" not in spelt.clock))


def _offset_min(example: str, span: Span, number: _Digits) -> Ints:
    start, end = span
    hours = re.match(r".\d\d?(?=:|\d\d$|$)", example[start:end])
    assert hours
    minutes = number((end - 2, end) if end - start > 3 else None)
    sign = 1 if example[start] == "+" else -1
    return sign * (number((start + 1, start + hours.end())) * 60 + minutes)


def positions(codes: Ints) -> list[Ints]:
    """Where each code stands, from 0 to the highest."""
    small = codes.astype(np.min_scalar_type(codes.max(initial=0)))  # numpy sorts these faster
    return np.split(np.argsort(small, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def plain_time(cell: str) -> str:
    cell = " ".join(tidy(cell).split())
    if not (count := count_ms(cell)):
        return cell
    time = datetime.fromtimestamp(count[0] / 1000, UTC)
    return time.isoformat(timespec="milliseconds")[: None if count[1] else -6]


def _days_since_1970(day: _Day, order: DateOrder) -> int | None:
    parts = dict(zip(day.order or order, day[:3], strict=True))
    year = parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 71 else 1900)
    try:
        days = date(year, parts["m"], parts["d"]).toordinal() - _EPOCH
    except ValueError:
        return None
    return days if 1971 <= year <= 2200 else None
