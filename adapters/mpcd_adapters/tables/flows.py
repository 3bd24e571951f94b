"""Flows from a table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

from mpcd_adapters.files import naming
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import SeriesTable, read_table
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError


def read_flows(path: Path, names: Sequence[str], zone: ZoneInfo, hints: Hints) -> SeriesTable:
    """The named columns in m3/h, which is also their unit unless the file gives another."""
    table = read_table(path, zone, hints, names)
    if len(table.values) < 2:
        raise InputError(f"{path}: has one time only; it needs at least two")
    factors = []
    for name in names:
        with naming(f'{path}: "{name}"'):
            if name in table.switched:
                raise InputError("holds words for on and off; it needs flows")
            factors.append(factor(table.units.get(name, "m3/h"), Kind.FLOW)[0])
    return replace(table, values=table.values * factors, units=dict.fromkeys(names, "m3/h"))
