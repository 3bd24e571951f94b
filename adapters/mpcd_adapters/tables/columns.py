"""What each column of a table is for: values, or their tag, quality, unit or other label."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mpcd_adapters.tables import headings as heads
from mpcd_adapters.tables.hints import StampedAt
from mpcd_adapters.tables.names import find, is_unit, split_unit
from mpcd_adapters.tables.numbers import CURRENCY_SIGN, SWITCH_WORDS, is_number
from mpcd_models.errors import InputError, suggest

Row = list[str]
Rows = Iterator[Sequence[str]]


class LongColumns(NamedTuple):
    """The headings of a long table, where the user names them."""

    tag: str | None = None
    value: str | None = None
    quality: str | None = None


@dataclass(frozen=True)
class TableLayout:
    """Columns count from 0. A long table has a `tag` column and one column of `values`."""

    separator: str
    skip: int
    """How many rows are above the data."""
    headings: Row
    units: Row
    sample: list[Row]
    title: str
    """The rows above the headings."""
    time: tuple[int, ...] = ()
    """The columns that make up the time, date first."""
    joints: str = ""
    """The character that joins each of those columns to the next."""
    period: int | None = None
    """A column that numbers the intervals."""
    ranges: bool = False
    """Whether a time is followed by that of its interval's end."""
    stamps: StampedAt | None = None
    zones: tuple[str, ...] = ()
    """The texts that may name the times' zone."""
    values: tuple[int, ...] = ()
    quality: dict[int, int] = field(default_factory=dict)
    unit: dict[int, int] = field(default_factory=dict)
    """For a column of values, the column of its quality and of its unit."""
    tag: int | None = None
    other_types: tuple[int, ...] = ()
    """The columns in which a long table has the values that its column of `values` lacks."""
    labels: tuple[int, ...] = ()
    """The columns of names and ids, which may tell a market's nodes apart."""
    costs: tuple[int, ...] = ()
    """The columns of money that are not read."""

    @property
    def keys(self) -> list[int]:
        """The columns that say when a value is for, and of which tag."""
        return [i for i in (*self.time, self.period, self.tag) if i is not None]

    def holds(self, column: int, test: heads.Test) -> bool:
        """Whether most of the column's first cells pass the test."""
        cells = Counter(row[column] for row in self.sample)
        return sum(count for cell, count in cells.items() if test(cell)) > len(self.sample) / 2

    def column(self, name: str) -> int:
        for i in find(name, self.headings):
            return i
        raise InputError(f'no column "{name}"; {suggest(name, list(filter(None, self.headings)))}')


def with_roles(layout: TableLayout, wanted: Sequence[str], long: LongColumns) -> TableLayout:
    def is_word(cell: str) -> bool:
        return bool(cell) and not is_number(cell) and cell.casefold() not in SWITCH_WORDS

    labels = (i for i in layout.values if heads.ID(layout.headings[i]) or layout.holds(i, is_word))
    layout = _with_money(replace(layout, labels=tuple(labels)), wanted)
    return _long(layout, wanted, long) or _wide(layout)


def _with_money(layout: TableLayout, wanted: Sequence[str]) -> TableLayout:
    """A currency sign in a column's cells is its unit.

    Such a column beside plain numbers, like a cost beside the energy, is read only if `wanted`.
    """
    units, unwanted = list(layout.units), set[int]()
    numeric = {i for i in layout.values if i not in layout.labels and layout.holds(i, is_number)}
    for i in numeric:
        if sign := CURRENCY_SIGN.search("".join(row[i] for row in layout.sample)):
            units[i] = units[i] or sign[0]
            if not any(find(name, [layout.headings[i]]) for name in wanted):
                unwanted.add(i)
    costs = tuple(sorted(unwanted)) if unwanted < numeric else ()
    values = tuple(i for i in layout.values if i not in costs)
    return replace(layout, units=units, values=values, costs=costs)


def _long(layout: TableLayout, wanted: Sequence[str], long: LongColumns) -> TableLayout | None:
    headings = layout.headings
    if not any(long) and any(find(name, [headings[i] for i in layout.values]) for name in wanted):
        return None

    def headed(fits: heads.Test) -> list[int]:
        return [i for i in layout.values if fits(split_unit(headings[i])[0])]

    tags, values, quality = ([layout.column(name)] if name else [] for name in long)
    quality = quality or next(filter(None, map(headed, heads.QUALITIES)), [])
    typed = [i for fits in (*heads.TYPED_VALUES, heads.TEXT_VALUE) for i in headed(fits)]
    units, typed = headed(heads.UNIT), typed if not values or values[0] in typed else []
    values = values or [i for i in headed(heads.VALUE) if i not in typed[1:]] or typed[:1]
    values = [i for i in values if i not in layout.labels] or values
    cells = {
        i: list({row[i] for row in layout.sample} - {""})
        for i in layout.values
        if i not in quality + units + values + typed
    }
    numeric = [i for i in cells if any(map(is_number, cells[i]))]
    named = [i for i in cells if any(find(name, cells[i]) for name in wanted)]
    tags += [i for i in named if i not in numeric or i in headed(heads.TAG)]
    tags += [i for i in headed(heads.TAG) if i not in numeric + values]
    if values:
        # Neither a row's own number nor a remark is a tag.
        full = [i for i in cells if all(row[i] for row in layout.sample)]
        repeating = [i for i in full if len(cells[i]) < len(layout.sample)]
        tags += [i for i in repeating if i in headed(heads.TAG) or i not in numeric]
    values = values or [i for i in numeric if i not in tags and not heads.ID(headings[i])]
    if not tags or len(values) != 1 or tags[0] == values[0]:
        if any(long):
            lacking = "value_column" if tags else "tag_column"
            raise InputError(f"cannot tell its columns apart; name the {lacking} too")
        return None
    return replace(
        layout,
        tag=tags[0],
        values=(values[0],),
        other_types=tuple(i for i in typed if i != values[0]),
        quality=dict(zip(values, quality, strict=False)),
        unit=dict(zip(values, units, strict=False)),
    )


def _wide(layout: TableLayout) -> TableLayout:
    """A column of quality is about the one that it names, the one before it, or if alone, all."""
    headings = layout.headings
    marks = [i for i in layout.values if heads.headed(".*" + heads.QUALITY_WORDS)(headings[i])]
    values = [i for i in layout.values if i not in marks]
    quality: dict[int, int] = {}
    for i in marks:
        if name := re.sub(rf"(?i)[\W_]*{heads.QUALITY_WORDS}\W*$", "", headings[i]):
            about = [values[k] for k in find(name, [headings[v] for v in values])]
        else:
            about = values if len(marks) == 1 else []
        quality |= dict.fromkeys(about or [i - 1] * (not name), i)
    values = [i for i in layout.values if i not in quality.values()]
    unit = _unit_columns(layout, values)
    remarks = [i for i in values if heads.REMARK(headings[i]) and not layout.holds(i, is_number)]
    values = [i for i in values if i not in (*unit.values(), *remarks)]
    return replace(layout, values=tuple(values), quality=quality, unit=unit)


def _unit_columns(layout: TableLayout, values: list[int]) -> dict[int, int]:
    """The column of units for each column of values that has none in its heading, and is not
    money. Where there are several, each stands on the same side of its values."""
    headings = layout.headings
    units = [i for i in values if heads.headed(".*units?")(headings[i]) or heads.UNIT(headings[i])]
    if len(values) == 2 and len(units) == 1 and heads.UNIT(headings[units[0]]):
        return {i: units[0] for i in values if i not in units}
    units = [i for i in units if layout.holds(i, lambda cell: is_unit(cell.rstrip(".")))]
    bare = [
        i
        for i in values
        if i not in (*units, *layout.labels)
        and not (split_unit(headings[i])[1] or heads.MONEY(headings[i]))
    ]
    if len(units) < 2:
        return {i: unit for i in bare for unit in units}
    numeric = [i for i in bare if layout.holds(i, is_number)]
    side = -1 if numeric and units[0] < numeric[0] else 1
    return {i: i + side for i in bare if i + side in units}
