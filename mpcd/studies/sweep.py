"""The same replay for every combination of some site-file values."""

import math
import os
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from mpcd.report.comparison import FIGURES
from mpcd.studies.options import Study
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.replay.parallel import Summary, on_dask, on_local_cores
from mpcd.studies.replay.prepare import prepare
from mpcd.studies.studied_site import studied_site
from mpcd_models.errors import InputError

MOST_CASES = 256


@dataclass(frozen=True)
class Sweep:
    cases: list[Summary]
    """Each has its "settings", and either a replay's summary or an "error"."""

    @property
    def ok(self) -> bool:
        return not any(case.get("error") or case["violations"] for case in self.cases)

    def rows(self) -> Iterator[list[object]]:
        yield [*self.cases[0]["settings"], *FIGURES, "starts", "limits_broken"]
        for case in self.cases:
            settings = list(case["settings"].values())
            if error := case.get("error"):
                yield [*settings, error]
            else:
                counts = sum(case["starts"].values()), len(case["violations"])
                yield [*settings, *(case[key] for key in FIGURES), *counts]


def sweep(
    path: Path,
    options: Study,
    vary: Sequence[str],
    jobs: int | None = None,
    dask: str | None = None,
    outputs: Sequence[Path | None] = (),
    progress: Progress = SILENT,
) -> Sweep:
    """Replays every combination. All are loaded first, so that a typing error costs no time.

    Args:
        path: The site file.
        options: As for one replay.
        vary: Each is a dotted key and its values, such as `control.horizon=24 h,48 h`.
        jobs: How many local processes to use; by default one for each core.
        dask: The address of a Dask scheduler, to use in place of local processes.
        outputs: Files that the caller will write, which are checked beforehand.
        progress: Is told as each replay ends.
    """
    choices = dict(map(_choices, vary))
    if len(choices) < len(vary):
        raise InputError("--vary: a key is given twice; put its values in one list")
    if (count := math.prod(map(len, choices.values()))) > MOST_CASES:
        raise InputError(f"--vary: makes {count} cases; the limit is {MOST_CASES}")
    if jobs is not None and jobs < 1:
        raise InputError("--jobs: must be 1 or more")
    cases = [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]
    sites = [
        studied_site(path, options, outputs, {_keys(k): v for k, v in case.items()})
        for case in cases
    ]
    replays = [prepare(site, options) for site in sites]
    cores = len(os.sched_getaffinity(0))
    done: dict[int, Summary] = {}
    for i, summary in on_dask(replays, dask) if dask else on_local_cores(replays, jobs or cores):
        done[i] = {"settings": cases[i], **summary}
        progress.say(f"Replays: {len(done)} of {len(cases)}")
    return Sweep([done[i] for i in range(len(cases))])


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


def _keys(key: str) -> tuple[str, ...]:
    """Splits a dotted key. A name with a dot or a space in it is quoted, as in TOML."""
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
