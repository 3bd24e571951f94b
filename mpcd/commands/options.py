"""The flags that `plan` and `replay` share."""

import time
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from mpcd_adapters.tables.hints import Hints


class End(StrEnum):
    START = "start"
    OWN = "own"


@dataclass(frozen=True)
class Study:
    """None leaves a setting to the site file."""

    site: Path
    demand: Path | None
    start: str | None
    hours: int | None
    method: str | None
    time_limit: float | None
    grid: int | None
    max_starts: int | None
    never_full: bool
    end: End
    min_pressure: list[str]
    variable_speed: list[str]
    plant_demand: float
    plant_pumps: float
    export_inp: Path | None
    events: Path | None
    report: Path | None
    json: bool
    hints: Hints
    began: float = field(default_factory=time.monotonic)
