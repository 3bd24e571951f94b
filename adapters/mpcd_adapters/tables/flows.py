"""Flows from a table, and the time at which to start in them."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import Table, read_table
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError


def parse_time(text: str, zone: ZoneInfo) -> datetime:
    """ISO 8601 to UTC. A repeated local time means its first pass."""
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
    return first


def read_flows(path: Path, names: Sequence[str], zone: ZoneInfo, hints: Hints) -> Table:
    """The named columns in m3/h, which is also their unit unless the file gives another."""
    table = read_table(path, zone, hints, names)
    if len(table.values) < 2:
        raise InputError(f"{path}: has one time only; it needs at least two")
    factors = []
    for name in names:
        if name in table.switched:
            raise InputError(f'{path}: "{name}" holds words for on and off; it needs flows')
        try:
            factors.append(factor(table.units.get(name, "m3/h"), Kind.FLOW)[0])
        except InputError as error:
            raise InputError(f'{path}: "{name}": {error}') from None
    return replace(table, values=table.values * factors, units=dict.fromkeys(names, "m3/h"))
