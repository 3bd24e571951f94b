"""Run a command as a user would, and measure the whole process."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Program = tuple[str | Path, ...]
MPCD: Program = (Path(sys.executable).with_name("mpcd"),)


@dataclass(frozen=True)
class MeasuredRun:
    result: dict[str, Any]
    """Empty if the command printed none."""
    errors: str
    status: int
    seconds: float
    peak_mb: float
    """Of the largest process."""


def run_mpcd(*arguments: str | Path, program: Program = MPCD) -> MeasuredRun:
    began = time.monotonic()
    command = [*program, *arguments, "--json"]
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
    """The referee's. Where there is none, it is mpcd's own, under the referee's names."""
    if not result:
        return {}
    if referee.exists():
        command = [sys.executable, referee, *arguments]
        return dict(json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout))
    warnings.warn(f"there is no {referee}, so mpcd scores its own schedules", stacklevel=1)
    own = result.get("baseline") or result
    return {
        "cost_per_day": result["cost_per_day"],
        "violations": result["violations"],
        "starts": sum(result["starts"].values()),
        "own_controls_starts": sum(own["starts"].values()),
        "own_controls_cost_per_day": own["cost_per_day"],
    }
