"""What `plan`, `replay`, `compare` and `sweep` are asked for."""

import time
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from mpcd_adapters.tables.hints import Hints


class End(StrEnum):
    START = "start"
    OWN = "own"


@dataclass(frozen=True, kw_only=True)
class Study:
    """Each field means what the flag of its name does. None leaves it to the site file."""

    # What the plant goes through.
    demand: Path | None = None
    telemetry: str | None = None
    hints: Hints = field(default_factory=Hints)
    start: str | None = None
    hours: int | None = None
    plant: Path | None = None
    plant_demand: float = 1.0
    plant_pumps: float = 1.0
    pump_out: list[str] | None = None
    extra_flow: list[str] | None = None
    after: str | None = None
    lasting: str | None = None
    """The flag is --for."""
    # The search.
    method: str | None = None
    time_limit: float | None = None
    seed: int | None = None
    iterations: int | None = None
    # Limits, and what the model leaves unsaid.
    grid: int | None = None
    max_starts: int | None = None
    never_full: bool = False
    end: End = End.START
    tariff: str | None = None
    continue_unbalanced: bool = False
    units: str | None = None
    min_pressure: list[str] | None = None
    variable_speed: list[str] | None = None
    min_chlorine: float | None = None
    dose: list[str] | None = None
    bulk_decay: float | None = None

    began: float = field(default_factory=time.monotonic)
    """The time limit of `plan` counts from here, and so includes imports and reading."""


@dataclass(frozen=True)
class Outputs:
    """What `plan` and `replay` are to write."""

    report: Path | None = None
    csv: Path | None = None
    events: Path | None = None
    inp: Path | None = None
    influxdb: str | None = None
    """A database on the site's server."""

    @property
    def files(self) -> list[Path | None]:
        return [self.report, self.csv, self.events, self.inp]
