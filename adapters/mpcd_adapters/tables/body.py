"""The rows under the headings, in chunks, so that a large file never stands in memory as text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np
import pandas as pd

from mpcd_adapters.tables.columns import TableLayout
from mpcd_adapters.tables.hints import Decimal
from mpcd_adapters.tables.numbers import MARKS, decimal_of
from mpcd_models.errors import InputError

CHUNK_CELLS, CHUNK_ROWS = 2_000_000, 50_000


class _Body(io.TextIOBase):
    """The data under a heading of our own, whose spare column shows rows that are too long."""

    def __init__(self, text: TextIO, layout: TableLayout) -> None:
        text.seek(0)
        lines = iter(text.readline, "")
        above = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True)
        for _ in range(layout.skip):
            next(above)
        self._text = text
        self._heading = layout.separator.join(map(str, range(len(layout.headings) + 1))) + "\n"

    def read(self, size: int | None = -1) -> str:
        heading, self._heading = self._heading, ""
        # A logger that loses power leaves zero bytes, at which pandas would cut a number short.
        return heading + self._text.read(size or -1).replace("\0", "\x1a")


def chunks(
    text: TextIO,
    layout: TableLayout,
    texts: Sequence[int],
    numbers: Sequence[int],
    decimal: Decimal,
) -> Iterator[pd.DataFrame]:
    """By row and column. A column in `numbers` comes as text if any of its cells is not plain."""
    width = len(layout.headings)
    last = max(i for i, heading in enumerate(layout.headings) if heading or i in layout.time)
    spare = last + 1 if layout.separator == "," else width
    labels = {*layout.quality.values(), spare}  # not tags: as a category, 007 would be 7
    try:
        with pd.read_csv(
            _Body(text, layout),
            sep=layout.separator,
            usecols=sorted({*texts, *numbers, spare}),
            dtype={str(i): "category" if i in labels else object for i in [*texts, spare]},
            decimal=MARKS[decimal],
            index_col=False,
            keep_default_na=False,
            na_values=[""],
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=min(CHUNK_ROWS, CHUNK_CELLS // width),
        ) as reader:
            for chunk in reader:
                chunk.index += layout.skip + 1
                beyond = chunk.pop(str(spare)).dropna()
                chunk.columns = chunk.columns.astype(int)
                for row, cell in beyond.items():
                    if re.match(r"[-+]?\d", str(cell)):
                        raise InputError(
                            f"row {row}: more cells than the {last + 1} headings; add a heading,"
                            " or put numbers with a comma in quotes"
                        )
                yield chunk
    except pd.errors.ParserError as error:
        if match := re.search(r"inside string starting at row (\d+)", str(error)):
            row = int(match[1]) + layout.skip
            raise InputError(f"row {row}: a quote is never closed; remove it") from None
        raise InputError(f"cannot be read as a table: {' '.join(str(error).split())}") from None


def find_decimal(text: TextIO, layout: TableLayout, columns: Sequence[int]) -> Decimal:
    """From the first rows if they tell, and else from as many as it takes."""
    for among in (columns, layout.values):
        cells = (row[i] for row in layout.sample for i in among)
        if decimal := decimal_of(cells, layout.separator)[0]:
            return decimal
    doubt = ""
    for chunk in chunks(text, layout, columns, [], Decimal.POINT):
        distinct = pd.Series(np.ravel(chunk), dtype=object).dropna().unique()
        decimal, doubtful = decimal_of(distinct, layout.separator)
        if decimal:
            return decimal
        if doubtful and not doubt:
            row = chunk.isin([doubtful]).any(axis=1).idxmax()
            doubt = f'row {row}: the number "{doubtful}" is ambiguous'
    if doubt:
        raise InputError(
            f"{doubt}, and no other row tells a decimal mark from a thousands separator;"
            " give --decimal point or comma"
        )
    return Decimal.POINT
