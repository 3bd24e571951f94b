"""What `plan`, `replay`, `compare` and `sweep` are asked for."""

import time
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from mpcd_adapters.tables.hints import Hints


class End(StrEnum):
    START = "start"
    OWN = "own"


@dataclass(frozen=True, kw_only=True)
class PlanFlags:
    """The flags for a plan's effort and limits. None leaves a setting to the site file."""

    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="For each plan.")] = None
    seed: Annotated[int | None, Option(metavar="N", help="For a random search.")] = None
    iterations: Annotated[
        int | None, Option(metavar="N", help="End the search after so many, so that it repeats.")
    ] = None
    grid: Annotated[int | None, Option(metavar="MIN", help="Switch only on this grid.")] = None
    max_starts: Annotated[int | None, Option(metavar="N", help="Per pump and 24 h.")] = None
    never_full: Annotated[bool, Option("--never-full", help="No tank may reach its top.")] = False
    end: Annotated[
        End,
        Option(help="End no lower than the start, or than level control ends if that is lower."),
    ] = End.START
    min_pressure: Annotated[
        list[str] | None, Option(metavar="M|NODE=M", help="At every customer, or at one node.")
    ] = None
    variable_speed: Annotated[
        list[str] | None, Option(metavar="PUMP", help="This pump has a variable-speed drive.")
    ] = None
    min_chlorine: Annotated[
        float | None, Option(metavar="MG_L", help="At every customer. A plan searches for it.")
    ] = None
    dose: Annotated[
        list[str] | None,
        Option(
            metavar="MG_L|NODE=MG_L", help="Chlorine at sources and pump inlets, or at one node."
        ),
    ] = None
    bulk_decay: Annotated[
        float | None, Option(metavar="PER_DAY", help="Of chlorine in the water.")
    ] = None


@dataclass(frozen=True)
class Study(PlanFlags):
    site: Path
    demand: Path | None = None
    telemetry: str | None = None
    start: str | None = None
    hours: int | None = None
    method: str | None = None
    plant_demand: float = 1.0
    plant_pumps: float = 1.0
    export_inp: Path | None = None
    events: Path | None = None
    report: Path | None = None
    csv: Path | None = None
    influxdb: str | None = None
    json: bool = False
    hints: Hints = field(default_factory=Hints)
    began: float = field(default_factory=time.monotonic)
