"""Tables with a row for each day and a column for each hour or period."""

import re
from collections.abc import Iterable
from itertools import islice, takewhile

from mpcd_adapters.tables.columns import Row, Rows
from mpcd_adapters.tables.formats import omie
from mpcd_adapters.tables.layout import RANGE_END
from mpcd_adapters.tables.names import is_unit
from mpcd_adapters.tables.numbers import is_number
from mpcd_adapters.tables.times import is_clock, is_count, is_date, is_past_midnight

_NUMBERED = re.compile(r"(?i)(?:he?|hr|hour|hora|p|period|sp|hh)? ?(\d{1,3})(?:q(\d))?")


def rewritten(head: list[Row], records: Iterable[Row]) -> Rows | None:
    if head[0][0].upper().startswith("MARGINALPDBC"):
        return omie.marginal_prices(records)
    for top, row in enumerate(head[:30]):
        for first in range(1, min(len(row), 12)):
            if times := _times_of_day(row[first:]):
                return _rewritten(head, records, top, first, times)
    return None


def _times_of_day(headings: Row) -> list[str]:
    """As clock times or as numbers from 1, if the first headings go through a whole day."""
    clocks = list(takewhile(is_clock, (re.sub(RANGE_END, "", cell) for cell in headings)))
    if len(set(clocks)) >= 23:
        wraps = not clocks[-1].strip("0:") and clocks[0].strip("0:")
        return [*clocks[:-1], "24:00"] if wraps else clocks
    matches = [m for m in takewhile(bool, map(_NUMBERED.fullmatch, headings)) if m]
    numbers = [4 * int(m[1]) - 4 + int(m[2]) if m[2] else int(m[1]) for m in matches]
    if numbers == list(range(24)):
        return [f"{hour:02}:00" for hour in numbers]
    whole_day = any(23 * n <= len(numbers) <= 25 * n for n in (1, 2, 4))
    return [*map(str, numbers)] if whole_day and numbers == [*range(1, len(numbers) + 1)] else []


def _rewritten(
    head: list[Row], records: Iterable[Row], top: int, first: int, times: list[str]
) -> Rows | None:
    """The `times` head the columns from `first` in row `top`. The day is before them, or above."""
    body = [row for row in head[top + 1 :] if any(map(is_number, row[first:]))]
    dated = [i for i in range(first) if body and (is_date(body[0][i]) or is_count(body[0][i]))]
    if any(is_past_midnight(row[i]) for row in body for i in dated[:1]):
        return None  # numbered series, each with a column of its own
    if any(map(is_date, head[top][:first])) or not body:
        return None  # values that happen to count up
    titles = [" ".join(row).strip() for row in head[:top]]
    days = [cell for row in head[:top] for cell in row if is_date(cell) and ":" not in cell]
    if any(map(omie.TITLE.search, titles)):
        if days and not dated:
            return omie.day_tables(records)
        titles = [f"Time zone: {omie.ZONE.key}"]
    if not (dated or days):
        return None
    zones = [title for title in titles if re.search("(?i)time|hours", title)]
    body_rows = islice(records, top + 1, None)
    return _rows(zones, head[top][:first], times, dated[0] if dated else days[0], body_rows)


def _rows(
    titles: list[str], headings: Row, times: list[str], day: int | str, records: Iterable[Row]
) -> Rows:
    """`day` is the column of the dates, or the one date of the file."""
    labels = [i for i in range(len(headings)) if i != day]
    names = [headings[i] or ("name" if i == labels[0] else f"label {i}") for i in labels]
    corner = headings[day] if isinstance(day, int) else ""
    units = [m for text in (corner, *titles) for m in re.findall(r"[\w/]+", text) if is_unit(m)]
    yield from ([title] for title in titles)
    clock = "period" if times[0] == "1" else "time"
    yield "date", clock, *names, "value" + "".join(f" [{unit}]" for unit in units[:1])
    for cells in (record + [""] * len(headings) for record in records):
        date, values = cells[day] if isinstance(day, int) else day, cells[len(headings) :]
        if date[:1].isalnum() and (is_date(date) or is_count(date) or date[0].isdigit()):
            own = [cells[i] for i in labels]
            yield from ((date, t, *own, v) for t, v in zip(times, values, strict=False) if v)
