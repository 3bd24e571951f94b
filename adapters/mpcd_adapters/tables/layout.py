"""From a table's first rows: its separator, where the headings are, and what each column is for."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from typing import TextIO
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from mpcd_adapters.tables.names import find, is_unit, split_unit, tidy
from mpcd_adapters.tables.numbers import is_number
from mpcd_adapters.tables.spelling import is_clock, is_count, is_date, is_past_midnight
from mpcd_models.errors import InputError

HEAD_ROWS, HEAD_CHARACTERS = 300, 500_000
COLUMN_LIMIT = 5000
Row = list[str]


def _words(pattern: str) -> Callable[[str], object]:
    return lambda heading: re.fullmatch(pattern, re.sub(r"[\W_]", "", heading), re.IGNORECASE)


_TIME = _words(r".*(time|date|datum|zeit|stamp|fecha|hora|heure|tijd|epoch|utc).*|data|ts?|day|")
_HOUR = _words(r"time(ofday)?|hr|hour|hhmm|(uhr)?zeit|stunde|heure|h?ora|uur|tijd")
_AFTER_CLOCK = _words(r"ampm|(utc|tz)?offset|tz|timezone")
_DATE_PARTS = [_words(p) for p in ("year|jahr|yyyy", "month|monat", "day|tag", "hour", "min(ute)?")]
_TAG = _words(
    r"(tag|point|item|variable|signal|sensor|series|channel|parameter|node|meter)(name|id|path)?"
    r"|name|id|field|messstelle"
)
_VALUE = _words(r"v|val|value|reading|(mess)?wert|valeur|valore?|waarde")
_QUALITY = r"(opc|data)?(quality|qualit[äaéà]t?|qual|calidad)(code|flag)?"
_LONG_QUALITY = _words(_QUALITY + r"|q|status(code)?|flag")
_UNIT = _words(r"(eng(ineering)?)?units?|uom|eu|einheit|unité|unidad")


@dataclass(frozen=True)
class TableLayout:
    """Columns count from 0. A long table has a `tag` column and one column of `values`."""

    separator: str
    skip: int
    """The rows above the data."""
    headings: Row
    units: Row
    sample: list[Row]
    time: tuple[int, ...] = ()
    """The columns that make up the time, date first."""
    joints: str = ""
    """What goes between them."""
    values: tuple[int, ...] = ()
    quality: dict[int, int] = field(default_factory=dict)
    """By column of values."""
    tag: int | None = None
    unit: int | None = None
    zone: ZoneInfo | None = None
    """If the file names it."""


def find_layouts(text: TextIO, wanted: Sequence[str]) -> list[TableLayout]:
    """One for each group of columns with times of its own; none if this is no table over time."""
    text.seek(0)
    head = text.read(HEAD_CHARACTERS)
    if "\0" in head[:16]:
        raise InputError("not a text file or an .xlsx workbook; save it as CSV")
    if len(head) == HEAD_CHARACTERS:
        head = head.rpartition("\n")[0]
    grids = {separator: _rows(head.replace("\0", ""), separator) for separator in "\t;|, "}
    best: list[TableLayout] = []
    for is_time in (is_date, is_count, _is_year):
        for separator, rows in grids.items():
            layouts = _layouts(rows, separator, is_time, wanted)
            if layouts and len(layouts[0].sample) > sum(map(any, rows)) / 2:
                return layouts
            # These times may be no more than a date in the title.
            best = max(best, layouts, key=lambda found: len(found[0].sample) if found else 0)
    return best


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d", cell))


def _rows(head: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
    try:
        rows = list(islice(reader, HEAD_ROWS))
    except csv.Error:
        return []
    width = max(map(len, rows), default=0)
    if width > COLUMN_LIMIT and separator != " ":
        raise InputError(f"has more than the limit of {COLUMN_LIMIT} columns; export fewer")
    if not 1 < width <= COLUMN_LIMIT:
        return []
    return [[*map(tidy, row), *[""] * (width - len(row))] for row in rows]


def _layouts(
    rows: list[Row], separator: str, is_time: Callable[[str], bool], wanted: Sequence[str]
) -> list[TableLayout]:
    counts = Counter(i for row in rows for i, cell in enumerate(row) if cell and is_time(cell))
    if not counts:
        return []
    at = _time_column(rows, counts, is_time)
    timed = [is_time(row[at]) for row in rows]
    start = _first_data_row(rows, timed, at)
    sample = [row for row, has_time in zip(rows[start:], timed[start:], strict=True) if has_time]
    if (top := _heading_row(rows[:start], at, wanted)) is None:
        return []
    headings, units, skip = rows[top], [""] * len(rows[top]), top + 1
    if separator == " " and sum(map(bool, headings)) != sum(map(bool, sample[0])):
        return []
    for r in range(top + 1, start):
        if _is_unit_row(rows[r], at):
            units, skip = [cell.strip("[]() ") for cell in rows[r]], r + 1
    whole = TableLayout(separator, skip, headings, units, sample)
    dates = _date_columns(whole, at, [i for i in sorted(counts) if i >= at], is_time)
    layouts = []
    for part in _by_time(whole, dates, in_parts=is_time is _is_year):
        zone = _zone([headings[i] + " " + units[i] for i in part.time], rows[:top])
        layouts.append(replace(_long(part, wanted) or _wide(part), zone=zone))
    return [layout for layout in layouts if layout.values]


def _time_column(rows: list[Row], counts: Counter[int], is_time: Callable[[str], bool]) -> int:
    """The first that has many times. `counts` has the number of them in each column."""
    with_numbers = [row for row in rows if any(map(is_number, row))]
    counts = Counter(i for row in with_numbers for i in counts if is_time(row[i])) or counts
    most = max(counts.values())
    return min(i for i, count in counts.items() if count >= most / 2)


def _first_data_row(rows: list[Row], timed: list[bool], at: int) -> int:
    """A date in the title stands alone, with no numbers beside it."""
    starts = (
        r
        for r, row in enumerate(rows)
        if timed[r]
        and any(_beside(above, at) for above in rows[:r])
        and (all(timed[r : r + 3]) or any(map(is_number, _beside(row, at))))
    )
    return next(starts, timed.index(True))


def _beside(row: Row, at: int) -> list[str]:
    """The cells that hold something, but for the time's."""
    return [cell for cell in row[:at] + row[at + 1 :] if cell]


def _date_columns(
    whole: TableLayout, at: int, candidates: list[int], is_time: Callable[[str], bool]
) -> list[int]:
    if is_time is _is_year:
        return [at] if _date_parts(whole.headings) else []
    filled = {i: [row[i] for row in whole.sample if row[i]] for i in candidates}
    dates = [i for i, cells in filled.items() if sum(map(is_time, cells)) > len(cells) / 2]
    if is_time is is_count:
        # Any large number could be a count, so it needs a heading, or to come first.
        headed = [i for i in dates if whole.headings[i] and _TIME(whole.headings[i])]
        return headed or ([0] if at == 0 else [])
    return dates


def _date_parts(headings: Row) -> tuple[int, ...]:
    """The columns of year, month, day, and any hour and minute. Empty without the first three."""
    parts = [next((i for i, h in enumerate(headings) if fits(h)), -1) for fits in _DATE_PARTS]
    return tuple(i for i in parts if i >= 0) if min(parts[:3]) >= 0 else ()


def _by_time(whole: TableLayout, dates: list[int], in_parts: bool) -> Iterator[TableLayout]:
    """The headings "time, level, time, flow" are two tables, but "from, to, flow" are one."""
    headings = whole.headings
    firsts = dates[:1] + [i for i in dates[1:] if i - 1 not in dates and _TIME(headings[i])]
    for first, (begin, end) in zip(firsts, pairwise([0, *firsts[1:], len(headings)]), strict=False):
        columns = [i for i in range(begin, end) if i not in dates]
        if in_parts:
            time, joints = _date_parts(headings), "-- :"
        else:
            time, joints = (first, *_clock_columns(whole, first, columns)), "   "
        values = tuple(i for i in columns if i not in time and headings[i])
        yield replace(whole, time=time, joints=joints, values=values)


def _heading_row(above: list[Row], at: int, wanted: Sequence[str]) -> int | None:
    def score(r: int) -> tuple[object, ...]:
        row = above[r]
        others = _beside(row, at)
        named = sum(bool(find(name, others)) for name in wanted)
        timely = bool(row[at] and _TIME(row[at]))
        return len(others) > widest / 2, named, not _is_unit_row(row, at), timely, len(others), r

    filled = {r: len(_beside(row, at)) for r, row in enumerate(above)}
    candidates = [r for r, count in filled.items() if count and not above[r][at][:1].isdigit()]
    widest = max(filled.values(), default=0)
    return max(candidates, key=score, default=None)


def _is_unit_row(row: Row, at: int) -> bool:
    cells = _beside(row, at)
    like_units = sum(is_unit(cell) or cell[0] in "[(-" for cell in cells)
    return bool(_UNIT(row[at])) or (like_units > len(cells) / 3 and not any(map(is_number, cells)))


def _clock_columns(layout: TableLayout, date: int, columns: list[int]) -> list[int]:
    def holds(i: int, test: Callable[[str], object]) -> bool:
        return sum(bool(test(row[i])) for row in layout.sample) > len(layout.sample) / 2

    after = [
        i
        for i in columns
        if holds(i, lambda cell: cell.upper() in ("AM", "PM"))
        or (_AFTER_CLOCK(layout.headings[i]) and holds(i, re.compile(r"[-+A-Z][^/]*$").match))
    ][:2]
    if any(is_past_midnight(row[date]) for row in layout.sample):
        return after
    for i in sorted(columns, key=lambda i: (abs(i - date), -i)):
        if holds(i, lambda cell: is_clock(cell.split(" - ")[0])) or (
            _HOUR(split_unit(layout.headings[i])[0]) and holds(i, re.compile(r"\d").match)
        ):
            return [i, *after]
    return after


def _zone(time_headings: list[str], titles: list[Row]) -> ZoneInfo | None:
    title = "\n".join(" ".join(row) for row in titles)
    named = re.findall(r"(?i)(?:time ?zone|times? (?:are )?in)\W+(.*)", title)
    for text in [*time_headings, *named]:
        match = re.search(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])\s*(?:([-+]\d\d?)(:?\d\d)?)?", text)
        place = re.search(r"[A-Z][a-z]+/[A-Z][\w/]+", text)
        if match and (match[2] or "").strip(":0"):
            raise InputError(f'cannot use the zone in "{text.strip()}"; put offsets in the times')
        hours = int(match[1] or 0) if match else 0
        for key in [place and place[0], match and (f"Etc/GMT{-hours:+}" if hours else "UTC")]:
            try:
                if key:
                    return ZoneInfo(key)
            except (ZoneInfoNotFoundError, OSError):
                continue
    return None


def _long(layout: TableLayout, wanted: Sequence[str]) -> TableLayout | None:
    headings = layout.headings

    def headed(fits: Callable[[str], object]) -> list[int]:
        return [i for i in layout.values if fits(split_unit(headings[i])[0])]

    if any(find(name, [headings[i] for i in layout.values]) for name in wanted):
        return None
    quality = headed(_words("opcquality")) or headed(_words(_QUALITY)) or headed(_LONG_QUALITY)
    units = headed(_UNIT)
    cells = {
        i: list({row[i] for row in layout.sample} - {""})
        for i in layout.values
        if i not in quality + units
    }
    numeric = [i for i in cells if any(map(is_number, cells[i]))]
    named = [i for i in cells if any(find(name, cells[i]) for name in wanted)]
    tags = [i for i in named if i not in numeric or i in headed(_TAG)]
    tags += [i for i in headed(_TAG) if i not in numeric]
    if headed(_VALUE):
        # Neither a row's own number nor a remark is a tag.
        full = [i for i in cells if all(row[i] for row in layout.sample)]
        repeating = [i for i in full if len(cells[i]) < len(layout.sample)]
        tags += [i for i in repeating if i in headed(_TAG) or i not in numeric]
    values = headed(_VALUE) or [i for i in numeric if i not in tags]
    if not tags or len(values) != 1 or tags[0] == values[0]:
        return None
    return replace(
        layout,
        tag=tags[0],
        values=(values[0],),
        quality=dict(zip(values, quality, strict=False)),
        unit=units[0] if units else None,
    )


def _wide(layout: TableLayout) -> TableLayout:
    """A column of quality is about the one that it names, the one before it, or if alone, all."""
    headings = layout.headings
    marks = [i for i in layout.values if _words(".*" + _QUALITY)(headings[i])]
    values = [i for i in layout.values if i not in marks]
    quality: dict[int, int] = {}
    for i in marks:
        if name := re.sub(rf"(?i)[\W_]*{_QUALITY}\W*$", "", headings[i]):
            about = [values[k] for k in find(name, [headings[v] for v in values])]
        else:
            about = values if len(marks) == 1 else []
        quality |= dict.fromkeys(about or [i - 1] * (not name), i)
    values = [i for i in layout.values if i not in quality.values()]
    units = [i for i in values if _UNIT(headings[i])]
    unit = units[0] if len(units) == 1 and len(values) == 2 else None
    return replace(layout, values=tuple(i for i in values if i != unit), quality=quality, unit=unit)
