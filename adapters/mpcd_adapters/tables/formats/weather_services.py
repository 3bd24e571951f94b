"""The CSV files of Open-Meteo's weather and of PVGIS's solar power."""

import re
from collections.abc import Iterable

from mpcd_adapters.tables.columns import Row, Rows
from mpcd_adapters.tables.times import clock_in, is_date, plain_time
from mpcd_models.errors import InputError

_STAMP = re.compile(r"(\d{8}):(\d\d)(\d\d)")
"""PVGIS's, such as 20200714:0610, in UTC."""
_LEGEND = re.compile(r"(\S+): .*\((.+)\)\W*")
_OFFSET, _PLACE = "utc_offset_seconds", "location_id"


def rewritten(head: list[Row], records: Iterable[Row], notes: list[str]) -> Rows | None:
    if any(_OFFSET in row and "time" not in row for row in head[:10]):
        return _open_meteo(records, notes)
    return _pvgis(records) if any(_STAMP.fullmatch(row[0]) for row in head[:40]) else None


def _open_meteo(records: Iterable[Row], notes: list[str]) -> Rows:
    """A block for the place is followed by blocks of current, hourly and daily values. The longest
    is read, all at the place's one offset, even where its zone changes to summer time."""
    blocks: list[list[Row]] = []
    for row in records:
        if _OFFSET in row or any(re.fullmatch(r"(current\w*_)?time", cell) for cell in row[:2]):
            blocks.append([row])
        elif blocks and any(row):
            blocks[-1].append(row)
    places = [
        dict(zip(block[0], row, strict=False))
        for block in blocks
        if _OFFSET in block[0]
        for row in block[1:]
    ]
    offsets = {place.get(_PLACE, ""): _offset(place.get(_OFFSET, "")) for place in places}
    if len(offsets) < len(places):
        raise InputError("holds several of Open-Meteo's answers; keep one")
    if not (tables := [block for block in blocks if _OFFSET not in block[0] and block[1:]]):
        raise InputError("has Open-Meteo's place, but no values; ask for hourly ones")
    headings, *rows = max(tables, key=len)
    if len(tables) > 1:
        notes.append(f"of its {len(tables)} tables, read the one with the most rows")
    at = int(headings[0] == _PLACE)
    yield headings
    for row in rows:
        if len(row) <= at or (offset := offsets.get(row[0] if at else "")) is None:
            raise InputError(f'no {_OFFSET} is given for the row "{",".join(row):.40}"')
        yield *row[:at], _with_offset(plain_time(row[at]), offset), *row[at + 1 :]


def _offset(seconds: str) -> str:
    if not re.fullmatch(r"-?\d{1,5}([.,]0+)?", seconds):
        raise InputError(f'has "{seconds:.20}" for {_OFFSET}; it needs a whole number')
    east_s = int(re.split("[.,]", seconds)[0])
    hours, minutes = divmod(abs(east_s) // 60, 60)
    return f"{'-' if east_s < 0 else '+'}{hours:02}:{minutes:02}"


def _with_offset(time: str, offset: str) -> str:
    if not (clock := clock_in(time)):
        return f"{time} 00:00{offset}" if is_date(time) else time
    return time if clock[1] else time + offset


def _pvgis(records: Iterable[Row]) -> Rows:
    """The units are in a legend below the table. A value stands for its whole hour: the minutes
    say only when the satellite passed."""
    rows = list(filter(any, records))
    stamps = {i: match for i, row in enumerate(rows) if (match := _STAMP.fullmatch(row[0]))}
    if not (first := min(stamps, default=0)):
        raise InputError('has no headings; ask PVGIS for the format "csv" in place of "basic"')
    legend = (_LEGEND.fullmatch(" ".join(row)) for row in rows[max(stamps) + 1 :])
    units = {"P": "W"} | {match[1]: match[2] for match in legend if match}
    hourly = len({match[3] for match in stamps.values()}) == 1
    yield ["Time zone: UTC"]
    yield [f"{name} [{units[name]}]" if name in units else name for name in rows[first - 1]]
    for i, row in enumerate(rows[first : max(stamps) + 1], first):
        stamp = stamps.get(i)
        yield f"{stamp[1]}T{stamp[2]}:{'00' if hourly else stamp[3]}" if stamp else row[0], *row[1:]
