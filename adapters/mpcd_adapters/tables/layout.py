"""From a table's first rows: its separator, its row of headings, and the columns of its times."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import TextIO
from zoneinfo import ZoneInfo

from mpcd_adapters.tables import headings as heads
from mpcd_adapters.tables.columns import LongColumns, Row, TableLayout, with_roles
from mpcd_adapters.tables.hints import StampedAt
from mpcd_adapters.tables.names import find, is_unit, split_unit, tidy
from mpcd_adapters.tables.numbers import is_number
from mpcd_adapters.tables.times import is_clock, is_count, is_date, is_past_midnight
from mpcd_adapters.tables.zones import zone_in
from mpcd_models.errors import InputError

HEAD_ROWS, HEAD_CHARACTERS = 300, 500_000
COLUMN_LIMIT = 5000
RANGE_END = r"(?:(?<=:\d\d)|(?<=^\d\d)|(?<=^\d))\s*[-\u2013]\s*\d\d?(?::\d\d){0,2}$"
_ZONE_TITLE = r"(?i)(?:time ?zone|times? (?:are )?in|hours\S* are)\W+(.*)"
_AEMO_TIME = heads.headed("settlementdate|intervaldatetime")
_AEMO_OTHERS = heads.headed("region(id)?|rrp|duid")
_IsTime = Callable[[str], bool]


def grids_of(text: TextIO, separators: str = "\t;|, ") -> dict[str, list[Row]]:
    """The first rows, by each separator that splits them."""
    text.seek(0)
    head = text.read(HEAD_CHARACTERS)
    if "\0" in head[:16]:
        raise InputError("not a text file or an .xlsx workbook; save it as CSV")
    if len(head) == HEAD_CHARACTERS:
        head = head.rpartition("\n")[0]
    return {mark: _rows(head.replace("\0", ""), mark) for mark in separators if mark in head}


def find_layouts(text: TextIO, wanted: Sequence[str], long: LongColumns) -> list[TableLayout]:
    """A layout for each group of columns with times of its own; none if there is no table."""
    grids, best = grids_of(text), list[TableLayout]()
    named = [*wanted, *filter(None, long)]
    for is_time in (is_date, is_count, _is_year):
        for separator, rows in grids.items():
            layouts = list(_layouts(rows, separator, is_time, named))
            if layouts and len(layouts[0].sample) > sum(map(any, rows)) / 2:
                return [with_roles(layout, wanted, long) for layout in layouts]
            # These times may be no more than a date in the title.
            best = max(best, layouts, key=lambda found: len(found[0].sample) if found else 0)
    return [with_roles(layout, wanted, long) for layout in best]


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
    rows: list[Row], separator: str, is_time: _IsTime, wanted: Sequence[str]
) -> Iterator[TableLayout]:
    counts = Counter(i for row in rows for i, cell in enumerate(row) if cell and is_time(cell))
    if not counts:
        return
    at = _time_column(rows, counts, is_time)
    timed = [is_time(row[at]) for row in rows]
    start = _first_data_row(rows, timed, at)
    sample = [row for row, has_time in zip(rows[start:], timed[start:], strict=True) if has_time]
    if (top := _heading_row(rows[:start], at, wanted)) is None:
        return
    headings, units, skip = rows[top], [""] * len(rows[top]), top + 1
    if separator == " " and sum(map(bool, headings)) != sum(map(bool, sample[0])):
        return
    for r in range(top + 1, start):
        if _is_unit_row(rows[r], at):
            units, skip = [cell.strip("[]() ") for cell in rows[r]], r + 1
        elif rows[r][at] == headings[at]:  # a second line of headings
            skip = r + 1
    title = "\n".join(" ".join(row) for row in rows[:top])
    whole = TableLayout(separator, skip, headings, units, sample, title)
    dates = _date_columns(whole, at, [i for i in sorted(counts) if i >= at], is_time)
    titles = re.findall(_ZONE_TITLE, title)
    for part in _by_time(whole, dates, in_parts=is_time is _is_year):
        if part.values:
            yield _with_clock(part, titles)


def _time_column(rows: list[Row], counts: Counter[int], is_time: _IsTime) -> int:
    """The first column with many times. `counts` has their number in each column."""
    with_numbers = [row for row in rows if any(map(is_number, row))]
    counts = Counter(i for row in with_numbers for i in counts if is_time(row[i])) or counts
    most = max(counts.values())
    return min(i for i, count in counts.items() if count >= most / 2)


def _first_data_row(rows: list[Row], timed: list[bool], at: int) -> int:
    """The first row with a time, but for a date in the title, which has no numbers beside it."""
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


def _heading_row(above: list[Row], at: int, wanted: Sequence[str]) -> int | None:
    def score(r: int) -> tuple[object, ...]:
        row = above[r]
        others = _beside(row, at)
        named = sum(bool(find(name, others)) for name in wanted)
        timely = bool(row[at] and heads.TIME(row[at]))
        worded = not _is_unit_row(row, at), timely, not all(map(is_number, others))
        return len(others) > widest / 2, named, *worded, len(others), r

    filled = {r: len(_beside(row, at)) for r, row in enumerate(above)}
    # A mistyped time begins a row of data, but "0,1,2" are headings.
    candidates = [r for r in filled if filled[r] and not re.match(r"\d{4}|\d+\D", above[r][at])]
    widest = max(filled.values(), default=0)
    return max(candidates, key=score, default=None)


def _is_unit_row(row: Row, at: int) -> bool:
    cells = _beside(row, at)
    like_units = sum(is_unit(cell) or cell[0] in "[(-" for cell in cells)
    no_numbers = not any(map(is_number, cells))
    return bool(heads.UNIT(row[at])) or (like_units > len(cells) / 3 and no_numbers)


def _date_columns(
    whole: TableLayout, at: int, candidates: list[int], is_time: _IsTime
) -> list[int]:
    if is_time is _is_year:
        return [at] if _date_parts(whole.headings) else []
    filled = {i: [row[i] for row in whole.sample if row[i]] for i in candidates}
    dates = [i for i, cells in filled.items() if sum(map(is_time, cells)) > len(cells) / 2]
    if is_time is is_count:
        # Any large number could be a count, so it needs a heading, or to come first.
        headed = [i for i in dates if whole.headings[i] and heads.TIME(whole.headings[i])]
        return headed or ([0] if at == 0 else [])
    return dates


def _date_parts(headings: Row) -> tuple[int, ...]:
    """The columns of year, month, day, and any hour and minute. Empty without the first three."""
    parts = [next((i for i, h in enumerate(headings) if fits(h)), -1) for fits in heads.DATE_PARTS]
    return tuple(i for i in parts if i >= 0) if min(parts[:3]) >= 0 else ()


def _by_time(whole: TableLayout, dates: list[int], in_parts: bool) -> Iterator[TableLayout]:
    """The headings "time, level, time, flow" are two tables, but "from, to, flow" are one."""
    headings = whole.headings
    sides = {i: heads.stamped_at(headings[i]) for i in dates}
    firsts = dates[:1] + [
        i
        for before, i in pairwise(dates)
        if i - before > 1
        and heads.TIME(headings[i])
        and (sides[i] is not StampedAt.END or sides[before] is StampedAt.END)
    ]
    for first, (begin, end) in zip(firsts, pairwise([0, *firsts[1:], len(headings)]), strict=False):
        columns = [i for i in range(begin, end) if i not in dates]
        if in_parts:
            time, joints = _date_parts(headings), "-- :"
        else:
            date = _surest(whole, [i for i in dates if first <= i < end])
            time, joints = (date, *_clock_columns(whole, date, columns)), "   "
        period = _period_column(whole, time, columns)
        unused = (i for i in columns if i not in (*time, period) and headings[i])
        values = tuple(i for i in unused if not whole.holds(i, _is_time_of_day))
        yield replace(whole, time=time, joints=joints, period=period, values=values)


def _surest(layout: TableLayout, dates: list[int]) -> int:
    """The best of several columns of times. One in UTC has no hour that is skipped or repeated."""

    def doubts(i: int) -> tuple[bool, ...]:
        named = zone_in([layout.headings[i]], ZoneInfo("UTC"))
        timed = any(is_past_midnight(row[i]) for row in layout.sample)
        certain = timed and bool(named and named.certain) and layout.holds(i, bool)
        return not certain, heads.stamped_at(layout.headings[i]) is StampedAt.END

    # A later date with no such heading may say when the row was written or changed.
    others = (i for i in dates[1:] if not doubts(i)[0] and i - dates[0] == dates.index(i))
    starts = (i for i in dates[1:2] if heads.stamped_at(layout.headings[i]) is StampedAt.START)
    return min([dates[0], *others, *starts], key=doubts)


def _is_time_of_day(cell: str) -> bool:
    return is_clock(re.sub(RANGE_END, "", cell))


def _clock_columns(layout: TableLayout, date: int, columns: list[int]) -> list[int]:
    headings, holds = layout.headings, layout.holds
    after = [
        i
        for i in columns
        if holds(i, lambda cell: cell.upper() in ("AM", "PM"))
        or (heads.AFTER_CLOCK(headings[i]) and holds(i, re.compile(r"[-+A-Z][^/]*$").match))
    ][:2]
    if any(is_past_midnight(row[date]) for row in layout.sample):
        return after
    ends = heads.stamped_at(headings[date]) is StampedAt.END

    def farness(i: int) -> tuple[int, ...]:
        return (heads.stamped_at(headings[i]) is StampedAt.END) != ends, abs(i - date), -i

    for i in sorted(columns, key=farness):
        name = re.sub(r"\(.*\)", "", split_unit(headings[i])[0])
        if holds(i, _is_time_of_day) or (heads.HOUR(name) and holds(i, re.compile(r"\d").match)):
            return [i, *after]
    return after


def _period_column(layout: TableLayout, time: tuple[int, ...], columns: list[int]) -> int | None:
    """A column that numbers the intervals of each day, or of each numbered hour, from 1."""
    if any(is_past_midnight(row[i]) or ":" in row[i] for row in layout.sample for i in time[1:]):
        return None
    if any(is_past_midnight(row[time[0]]) for row in layout.sample):
        return None
    has_hour = len(time) in (2, 4)
    for i in (i for i in columns if i not in time and heads.PERIOD(layout.headings[i])):
        cells = {row[i] for row in layout.sample}
        # Beside an hour, a few "periods" are those of a tariff.
        fits = not has_hour or heads.PART_OF_HOUR(layout.headings[i]) or len(cells) > 12
        if fits and all(re.fullmatch(r"0?[1-9]\d{0,2}", cell) for cell in cells):
            return i if len(cells) > 1 or cells == {"1"} else None
    return None


def _with_clock(layout: TableLayout, titles: list[str]) -> TableLayout:
    """What the headings say of the times: their zone, and which end of an interval they mark."""
    headings = [layout.headings[i] for i in layout.time]
    zones = [f"{layout.headings[i]} {layout.units[i]}".strip() for i in layout.time] + titles
    stamps = next(filter(None, map(heads.stamped_at, headings[::-1])), None)
    if _AEMO_TIME(headings[0]) and any(is_past_midnight(r[layout.time[0]]) for r in layout.sample):
        stamps = StampedAt.END
        zones += ["AEST"] * any(map(_AEMO_OTHERS, layout.headings))
    # An offset such as -05:00 looks the same, but does not move on from row to row.
    tails = {m[0] for r in layout.sample for i in layout.time if (m := re.search(RANGE_END, r[i]))}
    ranges = len(tails) > 2 or any(tail.startswith(" ") and tail[2] == " " for tail in tails)
    stamps = StampedAt.START if ranges else StampedAt.END if layout.period is not None else stamps
    return replace(layout, zones=tuple(zones), stamps=stamps, ranges=ranges)
