"""From the rows of a table to the samples of each series in it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TextIO
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.tables.body import chunks, find_decimal
from mpcd_adapters.tables.hints import Decimal, Hints
from mpcd_adapters.tables.layout import TableLayout
from mpcd_adapters.tables.names import find, split_unit, tidy
from mpcd_adapters.tables.numbers import SWITCH_WORDS, is_number, read_numbers
from mpcd_adapters.tables.quality import good_marks
from mpcd_adapters.tables.series import Sorter, counted
from mpcd_adapters.tables.times import NO_TIME, Stamps, positions
from mpcd_models.errors import InputError
from mpcd_models.profile import Floats, Ints

VALUE_LIMIT = 60_000_000
TAG_LIMIT = 20_000


@dataclass(frozen=True)
class SeriesRequest:
    names: Sequence[str] | None = None
    """None asks for every series."""
    also: Sequence[str] = ()
    """Names that may have no column or several, which then go by their whole headings."""
    words: Mapping[str, float] = field(default_factory=dict)
    """More words for on and off, in lower case."""
    sparse: bool = False
    """For records: an empty cell is no sample, and of two values for one time the later counts."""


@dataclass
class Samples:
    series: "dict[str, pd.Series[float]]" = field(default_factory=dict)
    """Each by its own rising UTC times, with NaN where a sample is bad."""
    units: dict[str, str] = field(default_factory=dict)
    switched: set[str] = field(default_factory=set)
    """Those with a word for "on", which reads as 1."""
    offered: list[str] = field(default_factory=list)
    """All that the source has, asked for or not."""
    notes: list[str] = field(default_factory=list)


class Collector:
    """Reads one layout's columns into `found`."""

    def __init__(
        self,
        layout: TableLayout,
        zone: ZoneInfo,
        hints: Hints,
        request: SeriesRequest,
        found: Samples,
    ) -> None:
        self._layout, self._hints, self._request, self._found = layout, hints, request, found
        self._zone = layout.zone or zone
        self._words = SWITCH_WORDS | dict(request.words)
        self._stamps = Stamps(self._zone, hints.date_order)
        self._parts: dict[str, list[tuple[Ints, Floats, np.ndarray]]] = defaultdict(list)
        """By heading or tag: stamps, values and the numbers of quality marks."""
        self._units: dict[str, set[str]] = defaultdict(set)
        self._said: dict[str, Counter[str]] = defaultdict(Counter)
        self._marks: dict[str, int] = {"": 0}
        self._mark_counts: Counter[str] = Counter()
        self._tags: dict[str, bool] = {}
        self._timeless: list[int] = []
        self._tagless: list[int] = []
        self._last_date: object = None
        self._size = 0

    def read(self, text: TextIO) -> None:
        layout = self._layout
        columns = [i for i in layout.values if layout.tag is not None or self._wants(i)]
        if columns:
            decimal = self._hints.decimal or find_decimal(text, layout, columns)
            labels = [layout.tag, layout.unit, *(layout.quality.get(i) for i in columns)]
            texts = [*layout.time, *(i for i in labels if i is not None)]
            for chunk in chunks(text, layout, texts, columns, decimal):
                self._read_chunk(chunk, columns, decimal)
        self._found.offered += self._tags
        self._finish()

    def _read_chunk(self, chunk: pd.DataFrame, columns: list[int], decimal: Decimal) -> None:
        stamps = self._stamps.read(self._time_cells(chunk))
        if (timeless := stamps == NO_TIME).any():
            self._pass_over(chunk[timeless], columns)
            chunk, stamps = chunk[~timeless], stamps[~timeless]
        tagged = dict(self._tagged(chunk)) if self._layout.tag is not None else None
        if tagged is not None and sum(map(len, tagged.values())) < len(chunk):
            wanted = np.sort(np.concatenate([np.zeros(0, int), *tagged.values()]))
            chunk, stamps = chunk.iloc[wanted], stamps[wanted]
            tagged = dict(self._tagged(chunk))
        for i in columns:
            self._add(chunk, i, stamps, tagged, read_numbers(chunk[i], decimal, self._words))

    def _wants(self, column: int) -> bool:
        heading = self._layout.headings[column]
        if self._is_wanted(heading) and heading in self._tags:
            raise InputError(f'two columns are called "{heading}"; remove one')
        self._tags[heading] = self._is_wanted(heading)
        return self._tags[heading]

    def _is_wanted(self, label: str) -> bool:
        names = self._request.names
        return names is None or any(find(name, [label]) for name in (*names, *self._request.also))

    def _time_cells(self, chunk: pd.DataFrame) -> "pd.Series[str]":
        first, *rest = self._layout.time
        cells = chunk[first]
        if not rest or not len(chunk):
            return cells
        # A report may give the date on each day's first row only.
        dates = cells.ffill().where(cells.notna().cummax(), self._last_date)
        self._last_date = dates.iloc[-1]
        cells = cells.where(chunk[rest[0]].isna(), dates).fillna("")
        cells = _each(cells, r"[ T]00?:00(:00)?$")
        for joint, i in zip(self._layout.joints, rest, strict=False):
            cells = cells + joint + _each(chunk[i].fillna("?"), r" - .*")
        return cells

    def _pass_over(self, rows: pd.DataFrame, columns: list[int]) -> None:
        """Totals, remarks and repeated headings have no time. A row of data must have one."""
        layout, rows = self._layout, rows.dropna(how="all")
        for row, cells in zip(
            rows.index, rows.astype(object).fillna("").astype(str).to_dict("records"), strict=True
        ):
            time = " ".join(tidy(cells[i]) for i in layout.time).strip()
            values = [tidy(cells[i]) for i in columns]
            dated = re.match(r"\d|\w+\W+\d+\W+\d", time)
            if dated and (any(map(is_number, values)) or re.match(r"\d+[-/.]\d", time)):
                raise InputError(
                    f'row {row}: "{time[:60]}" is not a time; write it like 2026-03-01T06:00'
                )
            headings = [layout.headings[i] for i in columns]
            again = tidy(cells[layout.time[0]]) == layout.headings[layout.time[0]] != ""
            if again and values != headings:
                raise InputError(f"row {row}: a second table with other headings; move it out")
            if time or any(values):
                self._timeless.append(row)

    def _tagged(self, chunk: pd.DataFrame) -> Iterator[tuple[str, Ints]]:
        """The positions of each tag that is wanted."""
        assert self._layout.tag is not None
        codes, cells = pd.factorize(chunk[self._layout.tag].to_numpy(object))
        if max(len(cells), len(self._tags)) > TAG_LIMIT:
            raise InputError(f"has more than the limit of {TAG_LIMIT:,} tags; export fewer")
        merged, tags = pd.factorize(np.array([*map(tidy, cells), ""], object))
        for tag, at in zip(tags, positions(merged[codes]), strict=False):
            if tag and tag not in self._tags:
                self._tags[tag] = self._is_wanted(tag)
            if not tag:
                self._tagless += chunk.index[at].tolist()
            elif self._tags[tag]:
                yield tag, at

    def _add(
        self,
        chunk: pd.DataFrame,
        column: int,
        stamps: Ints,
        tagged: dict[str, Ints] | None,
        numbers: "tuple[Floats, np.ndarray, pd.Series[str]]",
    ) -> None:
        layout, (values, filled, said) = self._layout, numbers
        self._size += len(values)
        if self._size > VALUE_LIMIT:
            raise InputError(f"has more than the limit of {VALUE_LIMIT:,} values; export fewer")
        marks = self._quality(chunk, column)
        groups: Mapping[str, Ints | slice] = {layout.headings[column]: slice(None)}
        if tagged is not None:
            groups = tagged
        elif self._request.sparse and not filled.all():
            groups = {layout.headings[column]: np.flatnonzero(filled | (marks > 0))}
        for label, at in groups.items():
            self._parts[label].append((stamps[at], values[at], marks[at]))
            if len(said):
                self._said[label].update(
                    said if isinstance(at, slice) else said.loc[said.index.isin(at)]
                )
            units = {split_unit(layout.headings[column])[1] or layout.units[column]}
            if layout.unit is not None:
                units |= set(map(tidy, chunk[layout.unit].iloc[at].dropna().unique()))
            self._units[label] |= (units | {split_unit(label)[1]}) - {"", "-"}

    def _quality(self, chunk: pd.DataFrame, column: int) -> np.ndarray:
        if column not in self._layout.quality:
            return np.zeros(len(chunk), np.uint8)
        codes, cells = pd.factorize(chunk[self._layout.quality[column]])
        marks = [tidy(str(cell)) for cell in cells]
        numbers = [self._marks.setdefault(mark, len(self._marks)) for mark in marks]
        if len(self._marks) > 256:
            heading = self._layout.headings[self._layout.quality[column]]
            raise InputError(f'"{heading}" has too many values to be a quality; rename it')
        for mark, count in zip(marks, np.bincount(codes[codes >= 0]).tolist(), strict=True):
            self._mark_counts[mark] += count
        return np.asarray(np.array([*numbers, 0], np.uint8)[codes])

    def _names(self) -> dict[str, str]:
        """Each series' heading or tag, by the name that it is to have."""
        labels = list(self._parts)
        if self._request.names is None:
            bare = Counter(split_unit(label)[0] for label in labels)
            return {(n if bare[n := split_unit(k)[0]] == 1 else k): k for k in labels}
        named = {name: find(name, labels) for name in self._request.names}
        for name, at in named.items():
            if len(at) > 1 or (at and name in self._found.series):
                raise InputError(f'two columns or tags are called "{name}"; remove one')
        asked = {name: labels[at[0]] for name, at in named.items() if at}
        others = (label for label in labels if label not in asked.values())
        return {k: k for k in others if any(find(n, [k]) for n in self._request.also)} | asked

    def _finish(self) -> None:
        found, sorter = self._found, Sorter(self._zone, self._request.sparse)
        if not self._parts:
            return
        found.notes += [*self._stamps.settle(), *self._notes_on_rows()]
        good, marks = good_marks(self._mark_counts) | {""}, list(self._marks)
        is_bad = np.array([mark not in good for mark in marks])
        names = self._names()
        uses = Counter(names.values())
        for name, label in names.items():
            stamps, values, quality = map(np.concatenate, zip(*self._parts[label], strict=True))
            uses[label] -= 1
            if not uses[label]:
                del self._parts[label]
            said = self._said[label]
            if any(self._words.get(word.casefold()) for word in said):
                found.switched.add(name)
            lost = Counter(
                {f'"{w}"': n for w, n in said.items() if w.casefold() not in self._words}
            )
            bad = is_bad[quality] & ~np.isnan(values)
            lost.update(f'quality "{marks[k]}"' for k in quality[bad].tolist())
            values[bad] = np.nan
            if self._request.names is None and np.isnan(values).all():
                found.notes.append(f'dropped "{name}", which holds no usable number')
                continue
            if lost:
                causes = _some([cause for cause, _ in lost.most_common()])
                found.notes.append(f'"{name}": dropped {counted(lost.total(), "value")}: {causes}')
            if len(units := sorted(self._units[label])) > 1:
                raise InputError(f'"{name}" is in both {units[0]} and {units[1]}; use one unit')
            if units:
                found.units[name] = units[0]
            found.series[name] = sorter.series(name, *self._stamps.clock_times(stamps), values)
        found.notes += sorter.notes

    def _notes_on_rows(self) -> Iterator[str]:
        if self._layout.zone:
            yield f"times are in {self._zone.key}, as the file says"
        for what, rows in (("time", self._timeless), ("tag", self._tagless)):
            if rows:
                yield f"dropped {counted(len(rows), 'row')} with no {what}: {_some(rows)}"


def _each(cells: "pd.Series[str]", unwanted: str) -> "pd.Series[str]":
    codes, distinct = pd.factorize(cells.to_numpy(object))
    tidied = np.array([re.sub(unwanted, "", tidy(cell)) for cell in distinct], object)
    return pd.Series(tidied[codes], cells.index, object)


def _some(things: Sequence[object]) -> str:
    return ", ".join(map(str, things[:4])) + ", ..." * (len(things) > 4)
