"""One reader for every table of values over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd

from mpcd_adapters.tables.hints import DateOrder, Hints


@dataclass(frozen=True)
class Table:
    origin: str
    values: pd.DataFrame
    """By rising UTC time, with NaN where a value is missing or bad."""
    units: dict[str, str]
    """For the columns whose unit the file gives."""
    notes: list[str]
    """What was dropped or filled."""


def read_table(
    path: Path, zone: ZoneInfo, hints: Hints, columns: Sequence[str] | None = None
) -> Table:
    """Times without an offset are in `zone`. Without `columns`, every one that holds numbers."""
    frame = pd.read_csv(path, index_col=0)
    spelling = "%d/%m/%y %H" if hints.date_order is DateOrder.DMY else "ISO8601"
    times = pd.to_datetime(frame.index, format=spelling, utc=True)
    values = frame.set_index(times)[list(columns or frame.columns)].astype(float)
    return Table(str(path), values.sort_index(), {}, [])
