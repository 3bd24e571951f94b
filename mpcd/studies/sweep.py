"""`mpcd sweep`: the same replay for every combination of some site-file values."""

import json
import math
import os
import sys
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

from rich import box
from rich.table import Table

from mpcd.cli.terminal import plain_console
from mpcd.report.comparison import FIGURES
from mpcd.studies.options import Study
from mpcd.studies.overrides import studied_site
from mpcd.studies.replay.parallel import Summary, on_dask, on_local_cores
from mpcd.studies.replay.prepare import prepare
from mpcd_adapters.tables.writing import write_csv
from mpcd_models.errors import InputError

MOST_CASES = 256


def sweep(options: Study, vary: list[str], jobs: int | None, dask: str | None) -> int:
    """Every case is loaded before any is run, so that a typing error costs no time."""
    choices = dict(map(_choices, vary))
    if len(choices) < len(vary):
        raise InputError("--vary: a key is given twice; put its values in one list")
    if (count := math.prod(map(len, choices.values()))) > MOST_CASES:
        raise InputError(f"--vary: makes {count} cases; the limit is {MOST_CASES}")
    if jobs is not None and jobs < 1:
        raise InputError("--jobs: must be 1 or more")
    cases = [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]
    sites = [studied_site(options, {_path(k): v for k, v in case.items()}) for case in cases]
    replays = [prepare(site, options) for site in sites]
    cores = len(os.sched_getaffinity(0))
    done: dict[int, Summary] = {}
    for i, summary in on_dask(replays, dask) if dask else on_local_cores(replays, jobs or cores):
        done[i] = {"settings": cases[i], **summary}
        print(f"Replays: {len(done)} of {len(cases)}", file=sys.stderr)
    results = [done[i] for i in range(len(cases))]
    rows = list(_rows(results))
    if options.csv:
        write_csv(options.csv, rows)
    if options.json:
        print(json.dumps({"cases": results}, default=str))
    else:
        _show(rows)
    return int(any(result.get("error") or result["violations"] for result in results))


def _choices(item: str) -> tuple[str, list[Any]]:
    key, _, listed = item.partition("=")
    if not key.strip() or not all(words := [word.strip() for word in listed.split(",")]):
        raise InputError(f'--vary: cannot read "{item}"; write it like control.horizon="24 h,48 h"')
    return key.strip(), list(map(_value, words))


def _value(word: str) -> Any:
    """A number or a truth value as in TOML; anything else is text."""
    try:
        return tomllib.loads(f"value = {word}")["value"]
    except tomllib.TOMLDecodeError:
        return word


def _path(key: str) -> tuple[str, ...]:
    """A name with a dot or a space in it is quoted, as in TOML."""
    table: object = {}
    with suppress(tomllib.TOMLDecodeError):
        table = tomllib.loads(f"{key} = 0")
    path = []
    while isinstance(table, dict):
        if not table:
            raise InputError(f'--vary: "{key}" is no key; write it like tanks.tower.margin')
        path.append(name := next(iter(table)))
        table = table[name]
    return tuple(path)


def _rows(results: list[Summary]) -> Iterator[list[object]]:
    yield [*results[0]["settings"], *FIGURES, "starts", "limits_broken"]
    for result in results:
        settings = list(result["settings"].values())
        if error := result.get("error"):
            yield [*settings, error]
        else:
            counts = sum(result["starts"].values()), len(result["violations"])
            yield [*settings, *(result[key] for key in FIGURES), *counts]


def _show(rows: list[list[object]]) -> None:
    console = plain_console(24 * len(rows[0]))
    table = Table(*(str(heading).replace("_", " ") for heading in rows[0]), box=box.SIMPLE_HEAD)
    for row in rows[1:]:
        table.add_row(*map(str, row))
    console.print(table, "Simulated. Savings are at equal levels.", sep="\n")
