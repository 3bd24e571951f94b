"""Printing for people. A name from a user's file stays text."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table


def plain_console(piped_width: int | None = None, soft_wrap: bool = False) -> Console:
    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=soft_wrap)
    if piped_width and not console.is_terminal:
        console.width = piped_width
    return console


def table_of_figures(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Each row is a label and its figures."""
    figures = (Column(heading, justify="right") for heading in headings[1:])
    table = Table(headings[0], *figures, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    return table
