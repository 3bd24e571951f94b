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
    demand: Path | None = None
    telemetry: str | None = None
    start: str | None = None
    hours: int | None = None
    method: str | None = None
    time_limit: float | None = None
    grid: int | None = None
    max_starts: int | None = None
    never_full: bool = False
    end: End = End.START
    min_pressure: list[str] | None = None
    variable_speed: list[str] | None = None
    plant_demand: float = 1.0
    plant_pumps: float = 1.0
    export_inp: Path | None = None
    events: Path | None = None
    report: Path | None = None
    csv: Path | None = None
    influxdb: str | None = None
    json: bool = False
    hints: Hints = field(default_factory=Hints)
    seed: int | None = None
    iterations: int | None = None
    min_chlorine: float | None = None
    dose: list[str] | None = None
    bulk_decay: float | None = None
    began: float = field(default_factory=time.monotonic)
