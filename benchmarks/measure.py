"""Run a command as a user would, measure the whole process, and print tables for the manual."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MPCD = Path(sys.executable).with_name("mpcd")


@dataclass(frozen=True)
class MeasuredRun:
    result: dict[str, Any]
    """Empty if the command printed none."""
    errors: str
    status: int
    seconds: float
    peak_mb: float
    """Of the largest process."""


def run_mpcd(*arguments: str | Path) -> MeasuredRun:
    began = time.monotonic()
    command = [MPCD, *arguments, "--json"]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True)
        assert process.stdout
        result = json.loads(process.stdout.read() or "{}")
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.monotonic() - began
        log.seek(0)
        return MeasuredRun(result, log.read(), process.returncode, seconds, usage.ru_maxrss / 1000)


def verdict_on(result: dict[str, Any], referee: Path, *arguments: str | Path) -> dict[str, Any]:
    """The referee's verdict. Without a referee it is mpcd's own, under the same names."""
    if not result:
        return {}
    if referee.exists():
        command = [sys.executable, referee, *arguments]
        return dict(json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout))
    warnings.warn(f"there is no {referee}, so mpcd scores its own schedules", stacklevel=1)
    return {key: result[key] for key in ("cost_per_day", "violations")}


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print("|", " | ".join(headings), "|\n" + "| --- " * len(headings) + "|", flush=True)
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def money(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:.2f}"


def starts(*operations: dict[str, Any]) -> str:
    return ", ".join(f"{sum(one['starts'].values()):,}" for one in operations)


def hours_of_supply(*operations: dict[str, Any], figure: str = "lowest") -> str:
    """For each operation, the figure of its worst tank."""
    by_tank = ([tank["supply_hours"] for tank in one["tanks"].values()] for one in operations)
    return ", ".join(f"{min(own[figure] for own in each if own):.1f}" for each in by_tank)


def chosen_cases(description: str | None, cases: Iterable[str]) -> tuple[Path, list[str]]:
    """The data folder and the cases that the command line names; by default all of `cases`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(cases))
    options = parser.parse_args()
    return options.data, options.cases
