"""One reader for every table of values over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.files import naming
from mpcd_adapters.tables.columns import TableLayout
from mpcd_adapters.tables.formats import as_plain_table
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.layout import find_layouts
from mpcd_adapters.tables.names import find, split_unit
from mpcd_adapters.tables.numbers import is_number
from mpcd_adapters.tables.samples import VALUE_LIMIT, Collector, Samples, SeriesRequest
from mpcd_adapters.tables.source import Download, open_sheets
from mpcd_models.errors import InputError, suggest


@dataclass(frozen=True)
class SeriesTable:
    origin: str
    values: pd.DataFrame
    """By rising UTC time, with NaN where a value is missing or bad."""
    units: dict[str, str]
    """For the columns whose unit the file gives."""
    notes: list[str]
    """What was dropped or filled."""
    switched: frozenset[str] = frozenset()
    """The columns with a word such as "Running", which reads as 1."""
    zone: ZoneInfo | None = None
    """The time zone, if the file names it."""


def read_table(
    path: Path | Download, zone: ZoneInfo, hints: Hints, columns: Sequence[str] | None = None
) -> SeriesTable:
    """A table's series at common times. Raises `InputError` with the row and the cause.

    `zone` is the site's, which holds where neither the file nor the `hints` give one.
    `columns` are the headings or tags to read; without them, all that hold numbers.
    """
    found = read_numeric(path, zone, hints, SeriesRequest(columns))
    names = list(dict.fromkeys(columns or found.series))
    times = found.series[names[0]].index
    for name in names:
        times = times.union(found.series[name].index)
        if len(times) * len(names) > VALUE_LIMIT:
            raise InputError(
                f"{path}: its series have so many different times that they pass the limit of"
                f" {VALUE_LIMIT:,} values; export them at common times"
            )
    values = np.empty((len(times), len(names)), order="F")
    for k, name in enumerate(names):
        values[:, k] = found.series.pop(name).reindex(times)
    frame = pd.DataFrame(values, times, names, copy=False)
    return SeriesTable(
        str(path), frame, found.units, found.notes, frozenset(found.switched), found.zone
    )


def read_numeric(
    path: Path | Download, zone: ZoneInfo, hints: Hints, request: SeriesRequest
) -> Samples:
    """Each series at its own times. The file must have all that are named, and some number."""
    found = read_samples(path, zone, hints, request)
    for name in request.names or ():
        if name not in found.series:
            raise InputError(f"{path}: {lacking(name, found)}")
    if not any(series.notna().any() for series in found.series.values()):
        raise InputError("; ".join([f"{path}: holds no usable number", *found.notes[:2]]))
    return found


def read_samples(
    path: Path | Download, zone: ZoneInfo, hints: Hints, request: SeriesRequest
) -> Samples:
    """Each series at its own times. One that the file lacks is left out."""
    found = Samples()
    with naming(path):
        try:
            with open_sheets(path, hints.sheet) as sheets:
                text, layouts = _the_table(sheets, hints, request, found)
                found.title = layouts[0].title
                for layout in layouts:
                    Collector(layout, zone, hints, request, found).read(text)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
    return found


def lacking(name: str, found: Samples) -> str:
    """The message for a series that the file does not have."""
    for value, heading in found.labels.items():
        if find(name, [value]):
            mend = f'pick its rows with --where "{heading}={value}"'
            return f'"{name}" is no column; {mend}, and name the column of its values'
    offered = [split_unit(label)[0] for label in found.offered]
    return f'no column or tag "{name}"; {suggest(name, offered)}'


def _the_table(
    sheets: dict[str, TextIO], hints: Hints, request: SeriesRequest, found: Samples
) -> tuple[TextIO, list[TableLayout]]:
    names = [*(request.names or ()), *request.also]
    sheets = {title: as_plain_table(text, hints, found.notes) for title, text in sheets.items()}
    layouts_by_sheet = {t: find_layouts(text, names, request.long) for t, text in sheets.items()}
    tables = {title: layouts for title, layouts in layouts_by_sheet.items() if layouts}
    if not tables:
        example = ",".join(["time", *(names[:3] or ["value"])])
        raise InputError(
            f'no table found; it needs a row of headings such as "{example}", and under it rows'
            " with a time such as 2026-03-01T06:00"
        )
    fitting = [
        title
        for title, layouts in tables.items()
        if layouts[0].tag is not None or any(find(name, layouts[0].headings) for name in names)
    ]
    with_numbers = [
        title
        for title, layouts in tables.items()
        if any(is_number(row[i]) for row in layouts[0].sample for i in layouts[0].values)
    ]
    first, *others = (fitting if names else []) or with_numbers or tables
    if others:
        titles = ", ".join(f'"{title}"' for title in [first, *others])
        raise InputError(f"the sheets {titles} each hold a table; choose one with --sheet")
    return sheets[first], tables[first]
