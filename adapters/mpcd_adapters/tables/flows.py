"""Time series in CSV files: demand in, switching events out."""

import csv
import io
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd

from mpcd_adapters.files import read_text
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError

LIMIT_MB = 100


def parse_time(text: str, zone: ZoneInfo, after: datetime | None = None) -> datetime:
    """ISO 8601 to UTC. A repeated local time means its first pass, unless `after` is past that."""
    try:
        time = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f'"{text}" is not a time; write it like 2026-03-01T06:00') from None
    if not 1971 <= time.year <= 2200:
        raise InputError(f'"{text}" is outside the years 1971 to 2200')
    if time.tzinfo:
        return time.astimezone(UTC)
    first, second = (time.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first > second:
        raise InputError(f'"{text}" does not exist in {zone.key}: the clocks skip that hour')
    return second if after and first <= after < second else first


def read_flows(path: Path, names: Sequence[str], zone: ZoneInfo) -> pd.DataFrame:
    """The named columns in m3/h, by UTC time, with NaN for empty cells.

    The first column is the time. A heading may give another unit, as in `tower [L/s]`.
    """
    text = read_text(path, LIMIT_MB)
    separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    rows: dict[datetime, list[float]] = {}
    try:
        filled = (row for row in reader if any(cell.strip() for cell in row))
        header = next(filled, [])
        columns = _columns(header, names) if header else []
        time = None
        for row in filled:
            if any(cell.strip() for cell in row[len(header) :]):
                raise InputError(f"more cells than the {len(header)} headings; use a decimal point")
            time = parse_time(row[0], zone, time)
            cells = [(row[i] if i < len(row) else "", scale) for i, scale in columns]
            values = [_number(cell) * scale for cell, scale in cells]
            if str(rows.setdefault(time, values)) != str(values):
                raise InputError(f'"{row[0]}" appears twice with different values; remove one')
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: row {reader.line_num}: {error}") from None
    if len(rows) < 2:
        example = ",".join(["time", *names])
        raise InputError(f'{path}: needs the heading "{example}" and at least two rows')
    return pd.DataFrame(list(rows.values()), pd.DatetimeIndex(list(rows)), list(names)).sort_index()


def _columns(header: list[str], names: Sequence[str]) -> list[tuple[int, float]]:
    """Each name's position, and the factor to m3/h."""
    found: dict[str, list[tuple[int, str]]] = {}
    for i, heading in enumerate(map(str.strip, header[1:]), start=1):
        match = None if heading in names else re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", heading)
        name, unit = match.groups() if match else (heading, "m3/h")
        found.setdefault(name, []).append((i, unit))
    for name in names:
        if name not in found:
            near = f"; it has {', '.join(found)}" if found else ""
            raise InputError(f'no column "{name}"{near}; add one, of zeros if nothing is drawn')
        if len(found[name]) > 1:
            raise InputError(f'two columns are called "{name}"; remove one')
    return [(found[name][0][0], factor(found[name][0][1], Kind.FLOW)[0]) for name in names]


def _number(cell: str) -> float:
    try:
        value = float(cell.strip() or "nan")
    except ValueError:
        value = math.inf
    if abs(value) > 1e9:
        raise InputError(f'"{cell}" is not a flow; write it like 312.5, or leave the cell empty')
    return value
