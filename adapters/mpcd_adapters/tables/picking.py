"""Picking the rows of one node, region or meter from a table that has several."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mpcd_adapters.tables.columns import TableLayout
from mpcd_adapters.tables.names import folded, tidy
from mpcd_adapters.tables.numbers import is_number
from mpcd_adapters.tables.series import some
from mpcd_models.errors import InputError, suggest
from mpcd_models.profile import Bools

MOST_REMEMBERED = 20_000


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
