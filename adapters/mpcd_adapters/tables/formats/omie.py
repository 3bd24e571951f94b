"""The files of OMIE, the Iberian market. Each day has periods of its own length, since hours gave
way to quarters and files of both kinds get joined."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from mpcd_adapters.tables.columns import Row, Rows
from mpcd_models.errors import InputError

TITLE = re.compile(r"(?i)omie|emitido|fecha emisi")
ZONE = ZoneInfo("Europe/Madrid")
_LENGTHS = [timedelta(minutes=minutes) for minutes in (60, 30, 15)]


def marginal_prices(records: Iterable[Row]) -> Rows:
    """The files `marginalpdbc` have a row for each period: year, month, day, period, prices."""
    days = defaultdict[datetime, list[tuple[int, Row]]](list)
    for row in (record for record in records if any(record[4:6])):
        if not re.fullmatch(r"[1-9][0-9]{0,2}", row[3].lstrip("0")):
            raise InputError(f'has "{row[3]:.20}" for a period; it needs a number from 1')
        days[_midnight(*row[:3])].append((int(row[3]), row[4:6]))
    yield "start", "Portugal [EUR/MWh]", "Spain [EUR/MWh]"
    for midnight, periods in days.items():
        starts = _starts(midnight, max(number for number, _ in periods))
        yield from ((starts[number - 1], *prices) for number, prices in periods)


def day_tables(records: Iterable[Row]) -> Rows:
    """Each table has its day in the title, a row that numbers the periods, and one by series."""
    yield "start", "name", "value"
    midnight, starts = None, list[str]()
    for name, *cells in filter(None, records):
        days = [cell for cell in cells if re.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d{4}", cell)]
        if days:
            midnight, starts = _midnight(*re.split(r"\D", days[0])[::-1]), []
        elif midnight and not starts and any(cells):
            starts = _starts(midnight, sum(bool(re.search(r"\d", cell)) for cell in cells))
        elif name:
            yield from ((t, name, value) for t, value in zip(starts, cells, strict=False) if value)


def _midnight(year: str, month: str, day: str) -> datetime:
    with suppress(ValueError, OverflowError):
        if 1971 <= int(year) <= 2200:
            return datetime(int(year), int(month), int(day), tzinfo=ZONE)
    raise InputError(f'has "{year:.9}-{month:.9}-{day:.9}" for a day; it needs a date')


def _starts(midnight: datetime, count: int) -> list[str]:
    first, end = ((midnight + timedelta(days)).astimezone(UTC) for days in (0, 1))
    for length in (length for length in _LENGTHS if count * length == end - first):
        return [(first + i * length).isoformat() for i in range(count)]
    raise InputError(
        f"has {count} periods for {midnight:%Y-%m-%d}, which are no whole day of hours or quarters"
    )
