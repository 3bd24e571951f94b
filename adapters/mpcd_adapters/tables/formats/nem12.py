"""NEM12, in which Australia's meters report: a row for each day of each channel, in market time."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from mpcd_adapters.tables.columns import Row
from mpcd_adapters.tables.names import tidy
from mpcd_adapters.tables.numbers import is_number
from mpcd_models.errors import InputError

Rewriter = Callable[[Iterable[Row], list[str]], Iterator[Sequence[str]]]


def reader_for(head: list[Row]) -> Rewriter | None:
    """Retailers often leave out the first record."""
    first, second, *_ = [*(row for row in head if any(row)), [""], [""]]
    opened = first[0] == "100" and first[1].upper() == "NEM12"
    return _rows if opened or (first[0], second[0]) == ("200", "300") else None


def _rows(records: Iterable[Row], notes: list[str]) -> Iterator[Sequence[str]]:
    channel: Row = []
    days: dict[tuple[str, ...], Row] = {}
    estimated = 0
    for number, cells in enumerate(records, 1):
        kind, *fields = [*map(tidy, cells), *[""] * 9]
        if kind == "200":
            channel = [fields[3], fields[6], fields[0], fields[7]]
            if fields[7] not in ("1", "5", "10", "15", "30", "60"):
                raise InputError(f'row {number}: "{fields[7][:20]}" is no length of an interval')
        elif kind == "300":
            count = 1440 // int(channel[3]) if channel else 0
            values, quality = fields[1 : count + 1], "".join(fields[count + 1 : count + 2])
            if not channel or is_number(quality) or not all(map(is_number, values)):
                raise InputError(f"row {number}: needs a 200 record, and {count} values after it")
            if not re.fullmatch(r"\d{8}", fields[0]):
                raise InputError(f'row {number}: "{fields[0][:20]}" is not a date like 20260301')
            # A day that is sent again replaces the earlier one.
            days[(*channel, fields[0])] = [""] * count if quality.startswith("N") else values
            estimated += quality.startswith(("E", "S", "F", "V"))
    if estimated:
        notes.append(f"days with estimated or substituted values: {estimated}")
    yield ["Time zone: AEST"]
    yield "start", "name", "value", "unit", "NMI id"
    for (suffix, unit, meter, minutes, day), values in days.items():
        for i, value in enumerate(values):
            hour, minute = divmod(i * int(minutes), 60)
            yield f"{day}T{hour:02}:{minute:02}", suffix, value, unit, meter
