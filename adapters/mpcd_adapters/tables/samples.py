"""From the rows of a table to the samples of each series in it."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TextIO
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.tables import headings as heads
from mpcd_adapters.tables.body import Picker, chunks, find_decimal
from mpcd_adapters.tables.clock import Clash, TableClock
from mpcd_adapters.tables.columns import LongColumns, TableLayout
from mpcd_adapters.tables.hints import Decimal, Hints
from mpcd_adapters.tables.layout import RANGE_END
from mpcd_adapters.tables.names import as_symbol, find, split_unit, tidy
from mpcd_adapters.tables.numbers import MARKS, NULLS, SWITCH_WORDS, is_number, read_numbers
from mpcd_adapters.tables.quality import good_marks
from mpcd_adapters.tables.series import counted, some
from mpcd_adapters.tables.times import NO_TIME, Stamps, plain_time
from mpcd_models.errors import InputError
from mpcd_models.profile import Bools, Floats, Ints

VALUE_LIMIT = 60_000_000
TAG_LIMIT = 20_000
NO_NUMBERS, HOLDS_MONEY = "holds no usable number", "holds money"
_REPEATED_HOUR = r" - .*|(?<=\d)[ABX*]$"
"""Marks of the hour that the clocks repeat, as in 02X. The order of the rows tells the same."""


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
    long: LongColumns = field(default_factory=LongColumns)
    at_instants: Callable[[str, str], bool] = lambda name, unit: False
    """Whether a series is read off at its times, as a level is, and is no mean of an interval."""


@dataclass
class Samples:
    series: "dict[str, pd.Series[float]]" = field(default_factory=dict)
    """Each by its own rising UTC times, with NaN where a sample is bad."""
    units: dict[str, str] = field(default_factory=dict)
    switched: set[str] = field(default_factory=set)
    """The series with a word for "on", which reads as 1."""
    offered: list[str] = field(default_factory=list)
    """All that the source has, asked for or not."""
    notes: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    """Some names that stand in rows, such as those of nodes, with the heading of their column."""
    zone: ZoneInfo | None = None
    """The time zone, if the file names it."""
    title: str = ""
    """The rows above the headings."""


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
        self._clock = TableClock(zone, hints, layout, later_wins=request.sparse)
        self._picker = Picker(layout, hints.where or ())
        self._words = SWITCH_WORDS | dict(request.words)
        self._stamps = Stamps(self._clock.zone, hints.date_order)
        self._parts: dict[str, list[tuple[Ints, Floats, np.ndarray]]] = defaultdict(list)
        """By heading or tag: stamps, values and the numbers of quality marks."""
        self._units: dict[str, set[str]] = defaultdict(set)
        self._said: dict[str, Counter[str]] = defaultdict(Counter)
        self._marks = Counter({"": 0})
        """How often each mark of quality is seen. A mark's number is its place here."""
        self._tags: dict[str, bool] = {}
        """Whether each heading or tag is wanted."""
        self._rows_without: dict[str, list[int]] = {"time": [], "tag": []}
        self._last_date: object = None
        self._size = 0

    def read(self, text: TextIO) -> None:
        layout, picker = self._layout, self._picker
        values = [i for i in layout.values if i not in picker.columns]
        columns = [i for i in values if layout.tag is not None or self._wants(i)]
        keys = [*layout.keys, *picker.columns]
        for i in layout.costs if self._request.names is None else ():
            self._found.notes.append(f'dropped "{layout.headings[i]}", which {HOLDS_MONEY}')
        if columns:
            numbers = [*columns, *layout.other_types]
            decimal = self._hints.decimal or find_decimal(text, layout, numbers)
            about = (of[i] for of in (layout.unit, layout.quality) for i in columns if i in of)
            for chunk in chunks(text, layout, [*keys, *about], numbers, decimal):
                self._read_chunk(chunk, columns, decimal)
            picker.check_found()
        self._found.offered += self._tags
        for i in layout.labels:
            self._found.labels |= {row[i]: layout.headings[i] for row in layout.sample}
        try:
            self._finish()
        except Clash as clash:
            rows = chunks(text, layout, [*keys, *layout.labels], [], decimal)
            raise InputError(f"{clash}; {picker.advice(rows)}") from None

    def _read_chunk(self, chunk: pd.DataFrame, columns: list[int], decimal: Decimal) -> None:
        cells = self._time_cells(chunk)
        if not (picked := self._picker.rows(chunk)).all():
            chunk, cells = chunk[picked], cells[picked]
        stamps = self._stamps.read(cells)
        if self._layout.period is not None:
            # How long a period is shows only at the end, so until then its number stands for ms.
            number = pd.to_numeric(chunk[self._layout.period], errors="coerce")
            good = (stamps != NO_TIME) & number.between(1, 999).to_numpy()
            stamps = np.where(good, stamps + number.where(good, 0).to_numpy(int), NO_TIME)
        if (timeless := stamps == NO_TIME).any():
            self._pass_over(chunk[timeless], columns)
            chunk, stamps = chunk[~timeless], stamps[~timeless]
        groups: dict[int, dict[str, Ints]]
        if self._layout.tag is None:
            groups = {i: {self._layout.headings[i]: np.arange(len(chunk))} for i in columns}
        else:
            wanted, tagged = self._by_tag(chunk[self._layout.tag])
            chunk, stamps, groups = chunk[wanted], stamps[wanted], {columns[0]: tagged}
        for column, own in groups.items():
            self._add(chunk, column, stamps, own, decimal)

    def _value_cells(self, chunk: pd.DataFrame, column: int, decimal: Decimal) -> "pd.Series[Any]":
        """Where each type of value has a column, the first cell that holds one. Some exports
        write 0 in the columns of numbers that a tag does not use."""
        cells = chunk[column]
        for i in self._layout.other_types:
            unused = cells.isna() | cells.isin(NULLS)
            if not heads.TEXT_VALUE(self._layout.headings[i]):
                unused |= cells.isin([0, "0", "0.0", "0,0"])
            if (taken := unused & chunk[i].notna() & ~chunk[i].isin(NULLS)).any():
                cells = _as_text(cells, decimal).mask(taken, _as_text(chunk[i], decimal))
        return cells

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
        if self._layout.ranges and len(chunk):
            chunk = pd.DataFrame({i: _each(chunk[i], RANGE_END) for i in self._layout.time})
            cells = chunk[first]
        if not rest or not len(chunk):
            return cells
        # A report may give the date on each day's first row only.
        dates = cells.ffill().where(cells.notna().cummax(), self._last_date)
        self._last_date = dates.iloc[-1]
        cells = cells.where(chunk[rest[0]].isna(), dates).fillna("")
        cells = _each(_each(cells, plain_time), r"[ T]00?:00(:00(\.000)?)?$")
        for joint, i in zip(self._layout.joints, rest, strict=False):
            cells = cells + joint + _each(chunk[i].fillna("?"), _REPEATED_HOUR)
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
                self._rows_without["time"].append(row)

    def _by_tag(self, cells: "pd.Series[str]") -> tuple[Bools, dict[str, Ints]]:
        """The rows of the tags that are wanted, and each tag's positions among those."""
        codes, distinct = pd.factorize(cells.to_numpy(object))
        if max(len(distinct), len(self._tags)) > TAG_LIMIT:
            raise InputError(f"has more than the limit of {TAG_LIMIT:,} tags; export fewer")
        tags = pd.Categorical([*map(tidy, distinct), ""])[codes]
        for tag in (tag for tag in map(tidy, distinct) if tag and tag not in self._tags):
            self._tags[tag] = self._is_wanted(tag)
        self._rows_without["tag"] += cells.index[tags == ""].tolist()
        wanted = tags.isin([tag for tag, is_wanted in self._tags.items() if is_wanted])
        at = pd.DataFrame({"tag": tags[wanted]}).groupby("tag").indices
        return wanted, {tag: np.asarray(at[tag]) for tag in self._tags if tag in at}

    def _add(
        self,
        chunk: pd.DataFrame,
        column: int,
        stamps: Ints,
        groups: dict[str, Ints],
        decimal: Decimal,
    ) -> None:
        """`groups` has the positions of each series in the column."""
        layout, marks = self._layout, self._quality(chunk, column)
        # In a column of names or of one code, "1st Street" or "10YDK-1" is no mistyped number.
        code = column in layout.labels and len({row[column] for row in layout.sample}) == 1
        names = code or layout.holds(column, lambda cell: cell[:1].isalpha())
        cells = self._value_cells(chunk, column, decimal)
        strict = self._request.names is not None or layout.tag is not None or not names
        values, said = read_numbers(cells, decimal, self._words, strict)
        self._size += len(values)
        if self._size > VALUE_LIMIT:
            raise InputError(f"has more than the limit of {VALUE_LIMIT:,} values; export fewer")
        filled = ~np.isnan(values) | (marks > 0)
        filled[said.index.to_numpy(int)] = True
        for label, at in groups.items():
            at = at[filled[at]] if self._request.sparse and layout.tag is None else at
            own = stamps if len(at) == len(stamps) else stamps[at]  # columns share their stamps
            self._parts[label].append((own, values[at], marks[at]))
            self._said[label].update(said[said.index.isin(at)] if len(said) else ())
            units = {split_unit(layout.headings[column])[1] or layout.units[column]}
            if column in layout.unit:
                units |= set(map(tidy, chunk[layout.unit[column]].iloc[at].dropna().unique()))
            self._units[label] |= (units | {split_unit(label)[1]}) - {"", "-"}

    def _quality(self, chunk: pd.DataFrame, column: int) -> np.ndarray:
        """The number of each row's mark."""
        if column not in self._layout.quality:
            return np.zeros(len(chunk), np.uint8)
        codes, cells = pd.factorize(chunk[self._layout.quality[column]])
        marks = [tidy(str(cell)) for cell in cells]
        for mark, count in zip(marks, np.bincount(codes[codes >= 0]).tolist(), strict=True):
            self._marks[mark] += count
        if len(known := list(self._marks)) > 256:
            heading = self._layout.headings[self._layout.quality[column]]
            raise InputError(f'"{heading}" has too many values to be a quality; rename it')
        return np.asarray(np.array([*map(known.index, marks), 0], np.uint8)[codes])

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
        found = self._found
        if not self._parts:
            return
        found.notes += self._stamps.settle()
        for what, rows in self._rows_without.items():
            if rows:
                count = counted(len(rows), "row")
                found.notes.append(f"dropped {count} with no {what}: {some(rows)}")
        ignition = any(map(heads.IGNITION_QUALITY, self._layout.headings))
        good, marks = good_marks(self._marks, ignition), list(self._marks)
        is_bad = np.array([mark not in good for mark in marks])
        names = self._names()
        uses = Counter(names.values())
        for name, label in names.items():
            stamps, values, quality = map(np.concatenate, zip(*self._parts[label], strict=True))
            uses[label] -= 1
            if not uses[label]:
                del self._parts[label]  # to halve the peak of memory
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
                example = f" (such as {next(iter(lost))})" if lost else ""
                found.notes.append(f'dropped "{name}"{example}, which {NO_NUMBERS}')
                continue
            if lost:
                causes = some([cause for cause, _ in lost.most_common()])
                found.notes.append(f'"{name}": dropped {counted(lost.total(), "value")}: {causes}')
            symbols = (as_symbol(unit.rstrip(".")) for unit in sorted(self._units[label]))
            spelt = {unit.lower(): unit for unit in symbols}
            if len(units := sorted(spelt.values())) > 1:
                raise InputError(f'"{name}" is in both {units[0]} and {units[1]}; use one unit')
            if units:
                found.units[name] = units[0]
            over_intervals = not self._request.at_instants(name, found.units.get(name, ""))
            times = self._stamps.clock_times(stamps)
            found.series[name] = self._clock.series(name, times, values, over_intervals)
        found.notes += self._clock.notes
        found.zone = self._clock.zone if self._clock.named else found.zone


def _each(cells: "pd.Series[str]", change: str | Callable[[str], str]) -> "pd.Series[str]":
    """`change` is a function, or a pattern to remove."""
    change = partial(re.sub, change, "") if isinstance(change, str) else change
    codes, distinct = pd.factorize(cells.to_numpy(object))
    tidied = np.array([*(change(tidy(cell)) for cell in distinct), None], object)
    return pd.Series(tidied[codes], cells.index, object)


def _as_text(cells: "pd.Series[Any]", decimal: Decimal) -> "pd.Series[str]":
    if cells.dtype.kind == "f":
        cells = cells.map(lambda number: str(number).replace(".", MARKS[decimal]), "ignore")
    return cells.astype(object)
