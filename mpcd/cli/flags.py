"""Arguments and flags that several commands share."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mpcd_adapters.tables.hints import DateOrder, Decimal, Hints, StampedAt

SitePath = Annotated[Path, Argument(metavar="SITE", help="The site file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Write a report.")]
Demand = Annotated[
    Path | None, Option(metavar="FILE", help="A table with a time column, and m3/h for each tank.")
]
Start = Annotated[str | None, Option(metavar="LOCAL_TIME", help="Such as 2026-03-01T06:00.")]
PlantDemand = Annotated[
    float, Option(metavar="FACTOR", help="The simulated plant's demand, against the given one.")
]
PlantPumps = Annotated[
    float, Option(metavar="FACTOR", help="The simulated pumps' flow, against the site's figures.")
]
TelemetryFlag = Annotated[
    str | None,
    Option("--telemetry", metavar="FILE", help='SCADA records: a table, a journal, or "influxdb".'),
]


@dataclass(frozen=True)
class TableFlags(Hints):
    date_order: Annotated[
        DateOrder | None, Option(help="For a table whose dates read both ways.")
    ] = None
    decimal: Annotated[Decimal | None, Option(help="For a table whose numbers read both ways.")] = (
        None
    )
    sheet: Annotated[
        str | None, Option(metavar="NAME", help="Of a workbook with several tables.")
    ] = None
    file_timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Of a table's times, if not the site's.")
    ] = None
    stamps: Annotated[
        StampedAt | None, Option(help="Which end of its interval a table's time marks.")
    ] = None
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Read only such rows of a table.")
    ] = None


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Typer wants a parameter for each flag. This lets `command` take a dataclass of them."""
    flags: list[Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flags += signature(groups[name]).parameters.values()
        else:
            flags.append(parameter)

    @wraps(command)
    def grouping(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{flag.name: given.pop(flag.name) for flag in fields(group)})
        command(**given)

    by_name = [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in flags]
    grouping.__signature__ = Signature(by_name)  # type: ignore[attr-defined]
    return grouping
