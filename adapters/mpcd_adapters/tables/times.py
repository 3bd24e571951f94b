"""Cells as dates and times.

A cell is cut into its date, which dateutil reads, and its time of day, which may be 24:00 or the
25th hour of a market's day. A file has few different ones of either, so each is read only once.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import parser

from mpcd_adapters.tables.hints import DateOrder
from mpcd_adapters.tables.names import tidy
from mpcd_adapters.tables.zones import OFFSET, offset_min
from mpcd_models.errors import InputError
from mpcd_models.profile import Ints

HOUR_MS, DAY_MS = 3_600_000, 86_400_000
NO_TIME = -1
LOCAL = 9999
"""Stands for the offset from UTC of a time that has none."""
_DAY = 2**27
"""A stamp is the number of its day times this, plus its ms since midnight."""
_SHAPE = str.maketrans("123456789", "0" * 9)
"""Cells that differ only in their digits have one shape, such as "00/00/0000 00:00"."""
_MONTHS = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mars marzo maart marco mrz mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"st|nd|rd|th|at|of|de|um|uhr|[年月日]|(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
    r"|mo|di|mi|do|fr|sa|so|(diens|donners|frei|sams|sonn)tag|mittwoch"
)
_CLOCK = (
    r"(?P<h>\d\d?)(?:(?P<mark>[:h.-]?)(?P<m>\d\d|(?<=:)\d)"
    r"(?:(?P=mark)(?P<s>\d\d|(?<=:)\d)(?:[.,:](?P<fraction>\d+))?)?)?"
    r"\s*(?:h\b|(?P<half>[ap])\.?\s?m\b\.?)?"
    rf"\s*\(?(?P<zone>z|utc?|gmt|[a-z]{{1,3}}[sd]?t|mes?z)?\)?\s*(?P<offset>{OFFSET})?"
)
_WITH_COLON = re.compile(rf"(?:(?<=0)t|(?<!0))(?=0+[:h]0){_CLOCK}(?![0a-z])")
_AFTER_DATE = re.compile(rf"(?:(?<=0)[\st_]+|(?<=^0{{8}})(?=0000(?:00)?(?!0))){_CLOCK}$")
_RANGE = re.compile(r"\s(?:[-~]|to|bis)\s|[\u2013\u2014/]|-(?=0+[-./]0+[-./]0)")


@lru_cache(maxsize=4096)
def _cuts(shape: str) -> tuple[int, int, int] | None:
    """Where the time of day starts and ends, and where the date ends. Of a range, the first."""
    if len(shape) > 80 or len(text := shape.lower()) != len(shape):
        return None
    text = re.sub(r"\[[\w/]+\]$", "", text)  # a zone's name after the offset
    for dash in _RANGE.finditer(text):
        first, rest = _cuts(text[: dash.start()]), text[dash.end() :].strip()
        if first and first[0] < first[1] and (is_clock(rest) or _cuts(rest)):
            return first
    clocks = [m.span() for pattern in (_WITH_COLON, _AFTER_DATE) if (m := pattern.search(text))]
    for start, end in [*clocks, (0, 0)]:
        if _date_parts(f"{text[:start]} {text[end:]}"):
            return start, end, len(text)
    return None


def _date_parts(text: str) -> list[str]:
    """Three numbers, or two and a month in English. Empty if the text is no date."""
    if re.search(r"[^\w\s./,'()-]|\d,\d|\d\s+\d+\.\d", text):
        return []
    parts = [p for p in re.findall(r"[0-9]+|[^\W_0-9]+", text.lower()) if not _FILLER.fullmatch(p)]
    parts = [part if part.isascii() and part.isdigit() else _month(part) for part in parts]
    widths = "".join(str(min(len(part), 9)) if part.isdigit() else part[:1] for part in parts)
    fits = re.fullmatch("8|4[12a-z][12]|([12][12a-z]|[a-z][12])[24]", widths)
    return parts if fits and all(parts) else []


def _month(word: str) -> str:
    word = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    found = [names.split()[0] for names in _MONTHS if f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 and len(word) >= 3 else ""


@lru_cache(maxsize=4096)
def _midnight_ms(day: str, order: DateOrder) -> int:
    """Since 1970, or `NO_TIME`. The order counts only where the spelling leaves it open."""
    parts = _date_parts(day)
    numeric = len(parts) == 3 and all(map(str.isdigit, parts))
    order = DateOrder.YMD if parts[0].isdigit() and len(parts[0]) > 2 else order
    with suppress(ValueError):
        date = parser.parse(" ".join(parts), dayfirst=order == "dmy", yearfirst=order == "ymd")
        # dateutil swaps day and month in silence where the order that it was given fails.
        kept = not numeric or all(
            int(part) % 100 == int(date.strftime(f"%{field}"))
            for part, field in zip(parts, order, strict=True)
        )
        if kept and 1971 <= date.year <= 2200:
            return 1000 * int(date.replace(tzinfo=UTC).timestamp())
    return NO_TIME


@lru_cache(maxsize=100_000)
def _time_of_day(clock: str) -> tuple[int, str]:
    """The ms since midnight, or `NO_TIME`, and any offset or abbreviation of a zone."""
    if not (match := re.search(f"{_CLOCK}$", clock.lower())):
        return 0, ""
    hour, minute, second = (int(match[part] or 0) for part in "hms")
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    ms = 1000 * (3600 * hour + 60 * minute + second) + int(f"{match['fraction'] or ''}000"[:3])
    valid = minute < 60 and second <= 60 and ms <= DAY_MS + HOUR_MS * (not match["m"])
    return ms if valid else NO_TIME, match["offset"] or match["zone"] or ""


def clock_in(cell: str) -> tuple[int, str] | None:
    """The ms since midnight, and any zone, of a cell that has a time of day beside its date."""
    start, end, _ = _cuts(cell.translate(_SHAPE)) or (0, 0, 0)
    return _time_of_day(cell[start:end]) if start < end else None


@lru_cache(maxsize=4096)
def is_date(cell: str) -> bool:
    """With or without a time of day. Digits alone could be any number: see `is_count`."""
    return not cell.isdigit() and _cuts(cell.translate(_SHAPE)) is not None


def is_clock(cell: str) -> bool:
    return bool(_WITH_COLON.fullmatch(cell.translate(_SHAPE).lower()))


def is_past_midnight(cell: str) -> bool:
    return bool((clock := clock_in(cell) or clock_in(plain_time(cell))) and clock[0])


def is_count(cell: str) -> bool:
    """Whether a number could be a time: as 20260301, a spreadsheet's days, or since 1970."""
    return bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", cell) or _counted(cell))


def plain_time(cell: str) -> str:
    """The cell tidied, and in ISO 8601 if it is a spreadsheet's days or a count since 1970."""
    cell = " ".join(tidy(cell).split())
    return _counted(cell) or cell


def _counted(cell: str) -> str:
    if not re.fullmatch(r"\d{5,20}([.,]\d*)?(e-?\d\d?)?|\d[.,]\d{9,}[eE]\+?\d\d?", cell, re.ASCII):
        return ""
    count = float(cell.replace(",", "."))
    if 30_000 <= count < 80_000:
        # Days are rounded, to 9 s with four decimals. Within that, a whole minute is meant.
        seconds, decimals = (count - 25_569) * 86_400, len(re.split("[.,]", cell + ".")[1])
        minute_s = round(seconds / 60) * 60
        blur_s = 43_200 / 10 ** max(decimals, 4) if decimals else 0
        seconds = minute_s if abs(seconds - minute_s) <= blur_s else round(seconds)
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}"
    since_1970_s = (count / per_s for per_s in (1, 1e3, 1e6, 1e9) if 5e8 <= count / per_s < 4e9)
    return next((datetime.fromtimestamp(round(s, 3), UTC).isoformat() for s in since_1970_s), "")


class Stamps:
    """Reads a column of times in two steps, since only its last row may tell day from month.

    `read` gives each cell a stamp, `settle` decides on the days, and `clock_times` applies that.
    """

    def __init__(self, zone: ZoneInfo, order: DateOrder | None) -> None:
        self._zone, self._order = zone, order
        self._days: dict[tuple[str, str], tuple[int, str]] = {}
        """By date and zone as they are written: the day's number, and its first row and cell."""
        self._times_of_day: set[int] = set()

    def read(self, cells: "pd.Series[str]") -> Ints:
        """`NO_TIME` for a cell that holds none. The index of `cells` is the row."""
        codes, texts = pd.factorize(cells.to_numpy(object))
        rows = np.zeros(len(texts) + 1, int)
        rows[codes[::-1]] = cells.index[::-1]
        stamps = self._stamps(texts, rows)
        odd = np.flatnonzero(stamps == NO_TIME)
        stamps[odd] = self._stamps(np.array([*map(plain_time, texts[odd])], object), rows[odd])
        return np.asarray(np.append(stamps, NO_TIME)[codes])

    def _stamps(self, texts: np.ndarray, rows: Ints) -> Ints:
        stamps = np.full(len(texts), NO_TIME)
        which, shapes = _distinct("\0".join(texts).translate(_SHAPE).split("\0"))
        for i, cuts in enumerate(map(_cuts, shapes)):
            if cuts:
                at = np.flatnonzero(which == i)
                stamps[at] = self._of_one_shape(texts[at], rows[at], *cuts)
        return stamps

    def _of_one_shape(self, texts: np.ndarray, rows: Ints, start: int, end: int, last: int) -> Ints:
        clock, clocks = _distinct([text[start:end] for text in texts])
        ms, zones = map(np.array, zip(*map(_time_of_day, clocks), strict=True))
        for i in np.flatnonzero(ms[clock] == NO_TIME):
            raise InputError(f'row {rows[i]}: "{texts[i]}" is not a time of day; mend it')
        self._times_of_day.update(ms[:3].tolist())
        date, dates = _distinct([f"{text[:start]} {text[end:last]}" for text in texts])
        pairs = date * len(zones) + pd.factorize(zones)[0][clock]
        _, firsts, day = np.unique(pairs, return_index=True, return_inverse=True)
        numbers = []
        for i in firsts:
            new = len(self._days), f'row {rows[i]}: "{texts[i]}"'
            numbers.append(self._days.setdefault((dates[date[i]], zones[clock[i]]), new)[0])
        return np.asarray(np.array(numbers)[day] * _DAY + ms[clock])

    def settle(self) -> list[str]:
        """Decide what the days are, once all are read. Returns notes."""
        places = [place for _, place in self._days.values()]
        offsets = [offset_min(zone, self._zone) if zone else LOCAL for _, zone in self._days]
        if None in offsets:
            unknown = places[offsets.index(None)]
            raise InputError(f"{unknown} has an unknown zone; write it like +01:00")
        self._offsets_min = np.array(offsets, int)
        read = {
            order: np.array([_midnight_ms(day, self._own(day, order)) for day, _ in self._days])
            for order in ([self._order] if self._order else DateOrder)
        }
        best = min(read, key=lambda order: (read[order] == NO_TIME).sum())
        fitting = {order: days for order, days in read.items() if NO_TIME not in days}
        if not fitting:
            said = f" in the order {best}" * bool(self._order or np.ptp([*read.values()], 0).any())
            wrong = places[read[best].argmin()]
            raise InputError(f"{wrong} is not a date from 1971 to 2200{said}; mend it")
        if (doubtful := np.ptp([*fitting.values()], axis=0) > 0).any():
            best = self._unbroken(fitting, places[doubtful.argmax()])
        self._midnights_ms = fitting[best]
        note = f"dates are read in the order {best}, the only one in which they run on"
        return [note] if doubtful.any() else []

    def _own(self, day: str, order: DateOrder) -> DateOrder:
        """Beside a month's name the day comes before the year, unless the user says otherwise."""
        return order if self._order or all(map(str.isdigit, _date_parts(day))) else DateOrder.DMY

    def _unbroken(self, fitting: dict[DateOrder, Ints], example: str) -> DateOrder:
        """The one order in which most days follow each other. A few dates alone could be months."""
        steps = {order: np.diff(np.unique(days)) for order, days in fitting.items()}
        unbroken = [order for order, ms in steps.items() if (ms == DAY_MS).sum() > len(ms) / 2]
        if len(unbroken) == 1 and (len(self._times_of_day) > 2 or len(self._days) > 12):
            return unbroken[0]
        raise InputError(
            f"{example} is ambiguous, and no other row tells day from month;"
            f" give --date-order {' or '.join(fitting)}"
        )

    def clock_times(self, stamps: Ints) -> tuple[Ints, Ints, Ints]:
        """Midnight in ms since 1970 and the ms since then, both on the file's clock, and that
        clock's offset in minutes, or `LOCAL`."""
        day, ms = np.divmod(stamps, _DAY)
        return self._midnights_ms[day], ms, self._offsets_min[day]


def _distinct(texts: list[str]) -> tuple[Ints, np.ndarray]:
    return pd.factorize(np.array(texts, object))
