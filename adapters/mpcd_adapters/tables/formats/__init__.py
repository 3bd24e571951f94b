"""Published formats that are no plain table. Each is rewritten as one, for the one reader.

A module's `rewritten` judges a file by its first rows, and gives None if it is of another format.
"""

import csv
import io
import re
from collections.abc import Iterator
from typing import TextIO

from mpcd_adapters.files import MB
from mpcd_adapters.tables.columns import Row, Rows
from mpcd_adapters.tables.formats import day_rows, entsoe, green_button, nem12, weather_services
from mpcd_adapters.tables.formats.xml import parsed
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.layout import grids_of
from mpcd_adapters.tables.names import tidy
from mpcd_models.errors import InputError

LIMIT_MB = 100
ROW_LIMIT = 2_000_000


def as_plain_table(text: TextIO, hints: Hints, notes: list[str]) -> TextIO:
    """`text` itself, unless it is in one of these formats."""
    text.seek(0)
    head = text.read(4096).lstrip()
    if re.match(r"<[?!]|<[\w:]+(\s+[\w:]+=|>\s*<)", head):
        return _written(_from_xml(_whole(text), hints, notes))
    for separator, first in grids_of(text, "\t;|,").items():
        records = _records(text, separator)
        if first and (
            rows := nem12.rewritten(first, records, hints, notes)
            or weather_services.rewritten(first, records, notes)
            or green_button.rewritten(first, records)
            or day_rows.rewritten(first, records)
        ):
            return _written(rows, separator)
    return text


def _records(text: TextIO, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(_whole(text)), delimiter=separator)
    try:
        yield from ([*map(tidy, record)] for record in reader)
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}") from None


def _whole(text: TextIO) -> str:
    text.seek(0)
    if len(whole := text.read(LIMIT_MB * MB + 1)) > LIMIT_MB * MB:
        raise InputError(f"larger than the limit of {LIMIT_MB} MB for its format; split it")
    return whole


def _from_xml(text: str, hints: Hints, notes: list[str]) -> Rows:
    root = parsed(text)
    if root.tag.endswith("_MarketDocument"):
        return entsoe.rows(root, bool(hints.where), notes)
    if root.find(".//IntervalReading") is not None:
        return green_button.rows(root, hints, notes)
    raise InputError(
        f"is XML of the kind <{root.tag[:40]}>; only ENTSO-E's and Green Button's are read"
    )


def _written(rows: Rows, separator: str = ",") -> TextIO:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    for count, row in enumerate(rows):
        if count > ROW_LIMIT or text.tell() > 3 * LIMIT_MB * MB:
            raise InputError(f"has more than the limit of {ROW_LIMIT:,} values; split it")
        writer.writerow(row)
    return text
