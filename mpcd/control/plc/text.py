"""Python's values as Structured Text. A name from the site file only ever becomes a remark."""

import string
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

_HARMLESS = frozenset(string.ascii_letters + string.digits + " _-+.,")
_TYPES = {"b": "BOOL", "i": "DINT", "f": "LREAL"}
_WIDTH = 92


def remark(name: str) -> str:
    """A name in ASCII, with nothing that could end or begin a comment, a pragma or a string."""
    return "".join(c if c in _HARMLESS else f"<U+{ord(c):04X}>" for c in name)


def type_of(value: Any) -> str:
    array = np.asarray(value)
    ranges = ", ".join(f"1..{size}" for size in array.shape)
    return (f"ARRAY[{ranges}] OF " if ranges else "") + _TYPES[array.dtype.kind]


def literal(value: Any) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, precision=13, fractional=False, trim="0")
    return str(value).upper()


def assignments(table: Mapping[str, Any]) -> Iterator[str]:
    """A row at a time, which reads better than an initial value of thousands of numbers."""
    for i, cells in enumerate(zip(*table.values(), strict=True), start=1):
        lines = [""]
        for name, cell in zip(table, cells, strict=True):
            for place, value in np.ndenumerate(cell):
                index = ", ".join(map(str, [i, *(j + 1 for j in place)]))
                statement = f"{name}[{index}] := {literal(value)}; "
                if len(lines[-1] + statement) > _WIDTH:
                    lines.append("")
                lines[-1] += statement
        yield "\n".join(map(str.rstrip, lines))


def rendered(template: str, **values: object) -> str:
    templates = Environment(
        loader=PackageLoader("mpcd"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters.update(remark=remark, type=type_of, literal=literal, assignments=assignments)
    return templates.get_template(template).render(values)
