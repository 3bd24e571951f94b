"""The commands that work out schedules and savings."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mpcd.cli.flags import (
    Demand,
    Json,
    PlantDemand,
    PlantPumps,
    Report,
    SitePath,
    Start,
    TableFlags,
    TelemetryFlag,
)
from mpcd.studies.options import PlanFlags, Study
from mpcd_models.errors import InputError
from mpcd_models.planners import METHODS

SiteOrModel = Annotated[Path, Argument(metavar="SITE", help="A site file, or an EPANET .inp file.")]


def study(
    context: typer.Context,
    site: SiteOrModel,
    demand: Demand = None,
    telemetry: TelemetryFlag = None,
    start: Start = None,
    hours: Annotated[int | None, Option(metavar="N", help="How long to plan or replay.")] = None,
    method: Annotated[str | None, Option(metavar="NAME", help=", ".join(METHODS) + ".")] = None,
    *,
    planning: PlanFlags,
    plant_demand: PlantDemand = 1.0,
    plant_pumps: PlantPumps = 1.0,
    export_inp: Annotated[
        Path | None, Option(metavar="FILE.inp", help="Write the model with the plan as controls.")
    ] = None,
    events: Annotated[
        Path | None, Option(metavar="FILE", help="Write the switches as CSV.")
    ] = None,
    report: Report = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each step.")] = None,
    influxdb: Annotated[
        str | None,
        Option(metavar="DATABASE", help="Send a replay's records there, apart from live ones."),
    ] = None,
    hints: TableFlags,
    json: Json = False,
) -> None:
    options = Study(
        site, demand, telemetry, start, hours, method, plant_demand, plant_pumps, export_inp,
        events, report, csv, influxdb, json, hints, **vars(planning),
    )  # fmt: skip
    if context.info_name == "plan":
        if (plant_demand, plant_pumps) != (1, 1):
            raise InputError("--plant-demand and --plant-pumps are for replay and simulate")
        if telemetry or influxdb is not None:
            raise InputError("--telemetry and --influxdb are for replay")
        from mpcd.studies.plan import plan

        raise typer.Exit(plan(options))
    if export_inp:
        raise InputError("--export-inp is for plan; for a replay, use --events")
    from mpcd.studies.replay.prepare import replay

    raise typer.Exit(replay(options))


def compare(
    site: SiteOrModel,
    method: Annotated[
        list[str] | None,
        Option(metavar="A,B", help=f"Of {', '.join(METHODS)}. By default, all that suit the site."),
    ] = None,
    demand: Demand = None,
    start: Start = None,
    hours: Annotated[int | None, Option(metavar="N", help="How long to plan.")] = None,
    *,
    planning: PlanFlags,
    report: Report = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each method.")] = None,
    hints: TableFlags,
    json: Json = False,
) -> None:
    """Plan with several methods, each under the same time limit."""
    from mpcd.studies.compare import compare

    options = Study(
        site, demand, None, start, hours, report=report, csv=csv, json=json, hints=hints,
        **vars(planning),
    )  # fmt: skip
    raise typer.Exit(compare(options, method or []))


def sweep(
    site: SitePath,
    vary: Annotated[
        list[str], Option(metavar="KEY=A,B", help="A key of the site file, and the values to try.")
    ],
    demand: Demand = None,
    telemetry: TelemetryFlag = None,
    start: Start = None,
    hours: Annotated[int | None, Option(metavar="N", help="How long to replay.")] = None,
    jobs: Annotated[int | None, Option(metavar="N", help="By default, one for each core.")] = None,
    dask: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to use.")] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each case.")] = None,
    *,
    hints: TableFlags,
    json: Json = False,
) -> None:
    """Replay every combination of some settings, in parallel."""
    from mpcd.studies.sweep import sweep

    options = Study(site, demand, telemetry, start, hours, csv=csv, json=json, hints=hints)
    raise typer.Exit(sweep(options, vary, jobs, dask))
