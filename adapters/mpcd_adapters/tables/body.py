"""The rows under the headings, read in chunks to spare memory, and picked by `--where`."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

import numpy as np
import pandas as pd

from mpcd_adapters.tables.columns import TableLayout
from mpcd_adapters.tables.hints import Decimal
from mpcd_adapters.tables.names import folded, tidy
from mpcd_adapters.tables.numbers import MARKS, decimal_of, is_number
from mpcd_adapters.tables.series import some
from mpcd_models.errors import InputError, suggest
from mpcd_models.profile import Bools

CHUNK_CELLS, CHUNK_ROWS = 2_000_000, 50_000
MOST_REMEMBERED = 20_000
"""How many labels are kept, to suggest one where `--where` finds none."""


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
    """Frames by row and column number. Of `numbers`, a column with any odd cell comes as text."""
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
    """The decimal mark, from as many rows as it takes to tell."""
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


class Picker:
    """Each condition of `where` is COLUMN=VALUE, or a value that any column of labels may hold."""

    def __init__(self, layout: TableLayout, where: Sequence[str]) -> None:
        self._layout, self._any = layout, not where
        self._wanted: list[tuple[tuple[int, ...], str]] = []
        for condition in where:
            heading, value = condition.split("=", 1) if "=" in condition else ("", condition)
            among = (layout.column(heading.strip()),) if heading else layout.labels
            self._wanted.append((among, value.strip()))
        self.columns = sorted({i for among, _ in self._wanted for i in among})
        self._seen: dict[int, set[str]] = defaultdict(set)

    def rows(self, chunk: pd.DataFrame) -> Bools:
        picked = np.ones(len(chunk), bool)
        for among, value in self._wanted:
            fits = np.zeros(len(chunk), bool)
            for i in among:
                codes, cells = pd.factorize(chunk[i].to_numpy(object))
                texts = [tidy(str(cell)) for cell in cells]
                if len(self._seen[i]) < MOST_REMEMBERED:
                    self._seen[i].update(texts)
                fits |= np.array([*(folded(t) == folded(value) for t in texts), False])[codes]
            picked &= fits
        self._any |= bool(picked.any())
        return picked

    def check_found(self) -> None:
        for among, value in () if self._any else self._wanted:
            seen = sorted({cell for i in among for cell in self._seen[i]})
            if folded(value) not in map(folded, seen):
                raise InputError(f'--where: no row has "{value}"; {suggest(value, seen):.300}')
        if not self._any:
            raise InputError("--where: no row has all of these values")

    def advice(self, chunks: Iterable[pd.DataFrame]) -> str:
        """The mend for rows that have the same time: the label in which they differ most."""
        layout = self._layout
        labels = [i for i in layout.labels if i not in layout.keys]
        for chunk in (chunk[self.rows(chunk)] for chunk in chunks):
            counts = chunk.groupby(layout.keys, dropna=False)[labels].nunique()
            differing = (i for i in labels if (counts[i] > 1).any())
            if cells := {i: [*map(tidy, chunk[i].dropna().unique())] for i in differing}:
                i = max(cells, key=lambda i: (counts[i].sum(), not is_number(cells[i][0])))
                mend = f'so pick one with --where "{layout.headings[i]}={cells[i][0]}"'
                return f'its rows differ in "{layout.headings[i]}" ({some(cells[i])}), {mend}'
        return "remove one, or give --file-timezone if the clocks went back then"
