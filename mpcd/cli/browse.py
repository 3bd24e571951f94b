"""`mpcd browse`."""

import logging
import sys
from collections.abc import Sequence
from enum import StrEnum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from mpcd.cli.logs import start_logging
from mpcd_models.errors import InputError

if TYPE_CHECKING:
    from mpcd_adapters.opcua.browsing import ServerTag

HEADINGS = "Path", "Type", "Value", "Unit", "Range", "Access", "Node"


class Form(StrEnum):
    TABLE = auto()
    CSV = auto()
    TOML = auto()


def browse(
    target: Annotated[str, Argument(metavar="SITE|URL", help="A site file, or opc.tcp://…")],
    words: Annotated[
        list[str] | None, Argument(metavar="[WORD]...", help="Only tags whose names have all.")
    ] = None,
    form: Annotated[Form, Option("--format", help="Of the list of tags.")] = Form.TABLE,
    under: Annotated[str, Option(metavar="PATH", help="Search this folder only.")] = "",
    endpoint: Annotated[str | None, Option(metavar="URL", help="In place of the site's.")] = None,
    patterns: Annotated[
        list[str] | None,
        Option("--map", metavar="KEY=PATTERN", help='Map tags, as in "status={pump}.Running".'),
    ] = None,
    units: Annotated[
        list[str] | None, Option("--unit", metavar="KEY=UNIT", help="Where the server has none.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="NEW_SITE", help="Write the site file with the mapped tags.")
    ] = None,
) -> None:
    """Search the OPC UA server's tags, or map them to a site, writing nothing to the server."""
    from mpcd.service.browse import connect, search
    from mpcd.service.tag_mapping import map_tags
    from mpcd_adapters.files import check_new

    start_logging(logging.ERROR)
    site, client = connect(target, endpoint)
    if out and not (site and patterns):
        raise InputError("--out: needs a site file, and --map")
    if not patterns:
        tags = search(client, under, words or ())
        _show(tags, form)
        raise typer.Exit(0 if tags else 1)
    if words:
        raise InputError("--map: takes no words to search for; use --under")
    if out:
        check_new(out)
    mapped = map_tags(site, client, under, patterns, units or ())
    notes = list(mapped.notes)
    if site and out:
        notes += filter(None, [mapped.write(site, out)])
        print(f"Wrote {out} with {len(mapped.entries)} tags. Try `mpcd check {out}`.")
    else:
        print(mapped.text(), end="")
    for note in notes:
        print(_printable(note), file=sys.stderr)
    raise typer.Exit(1 if notes else 0)


def _printable(text: str) -> str:
    """Replaces control characters, with which a server's names could drive the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def _row(tag: "ServerTag") -> list[str | float]:
    from mpcd_adapters.tag_values import Bad

    value = tag.value.reason if isinstance(tag.value, Bad) else tag.value
    if isinstance(value, float) and tag.data_type in ("Boolean", "Float"):
        value = str(bool(value)).lower() if tag.data_type == "Boolean" else float(f"{value:.7g}")
    span = f"{tag.range[0]:g} to {tag.range[1]:g}" if tag.range else ""
    access = "read, write" if tag.writable else "read"
    cells = tag.path, tag.data_type, value, tag.unit, span, access, tag.node
    return [_printable(cell) if isinstance(cell, str) else cell for cell in cells]


def _show(tags: Sequence["ServerTag"], form: Form) -> None:
    from mpcd.site.placeholder_tags import quoted
    from mpcd_adapters.tables.writing import csv_text

    if form is Form.CSV:
        print(csv_text([[heading.lower() for heading in HEADINGS], *map(_row, tags)]), end="")
    elif form is Form.TOML:
        for tag in tags:
            entry = f"{{ node = {quoted(tag.node)}, unit = {quoted(tag.unit)} }}"
            print(_printable(f"{quoted(tag.path)} = {entry if tag.unit else quoted(tag.node)}"))
    else:
        rows = [[c if isinstance(c, str) else f"{c:.10g}" for c in _row(tag)] for tag in tags]
        widths = [min(max(map(len, column)), 48) for column in zip(HEADINGS, *rows, strict=True)]
        for row in (HEADINGS, *rows) if rows else ():
            print(*map(str.ljust, row[:-1], widths), row[-1], sep="  ")
        print(f"{len(rows):,} tag{'s' * (len(rows) != 1)}")
