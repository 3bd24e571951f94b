"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpcd_adapters.tables.hints import DateOrder, Decimal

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
DateOrderFlag = Annotated[DateOrder | None, Option(help="For a table whose dates read both ways.")]
DecimalFlag = Annotated[Decimal | None, Option(help="For a table whose numbers read both ways.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="Of a workbook with several tables.")]
