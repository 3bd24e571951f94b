"""Printing for people. A name from a user's file stays text."""

from collections.abc import Container, Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table


def plain_console(piped_width: int | None = None, soft_wrap: bool = False) -> Console:
    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=soft_wrap)
    if piped_width and not console.is_terminal:
        console.width = piped_width
    return console


def plain_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], figures: Container[int] | None = None
) -> Table:
    """The columns in `figures`, by default all but the first, are aligned to the right."""
    right = range(1, len(headings)) if figures is None else figures
    columns = (Column(h, justify="right" if i in right else "left") for i, h in enumerate(headings))
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    return table
