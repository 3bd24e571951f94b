"""Picking the rows of one node, region or meter from a table that has several."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mpcd_adapters.tables.columns import TableLayout
from mpcd_adapters.tables.names import folded, tidy
from mpcd_adapters.tables.numbers import is_number
from mpcd_models.errors import InputError, suggest
from mpcd_models.profile import Bools

MOST_REMEMBERED = 20_000


class Picker:
    def __init__(self, layout: TableLayout, where: Sequence[str]) -> None:
        self._layout = layout
        self._wanted: list[tuple[tuple[int, ...], str]] = []
        for condition in where:
            heading, _, value = (
                condition.partition("=") if "=" in condition else ("", "", condition)
            )
            among = (layout.column(heading.strip()),) if heading else layout.labels
            self._wanted.append((among, value.strip()))
        self.columns = sorted({i for among, _ in self._wanted for i in among})
        self._seen: dict[int, set[str]] = defaultdict(set)
        self._any = not where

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
        """For rows that have the same time: in what else they differ."""
        layout, differing = self._layout, Counter[int]()
        keys = [i for i in (*layout.time, layout.period, layout.tag) if i is not None]
        labels = [i for i in layout.labels if i not in keys]
        cells = defaultdict[int, list[str]](list)
        for chunk in chunks:
            chunk = chunk[self.rows(chunk)]
            counts = chunk.groupby(keys, dropna=False)[labels].nunique()
            for i in (i for i in labels if (counts[i] > 1).any()):
                differing[i] += int(counts[i].sum())
                cells[i] += [tidy(str(cell)) for cell in chunk[i].dropna().unique()[:5]]
            if differing:
                i = max(differing, key=lambda i: (differing[i], not is_number(cells[i][0])))
                heading, some = layout.headings[i], ", ".join(cells[i][:4])
                return (
                    f'its rows differ in "{heading}" ({some}{", ..." * (len(cells[i]) > 4)}),'
                    f' so pick one with --where "{heading}={cells[i][0]}"'
                )
        return "remove one, or give --file-timezone if the clocks went back then"
