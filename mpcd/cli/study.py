"""The commands that work out schedules and savings."""

import json
import logging
import sys
from dataclasses import dataclass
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
from mpcd.cli.logs import start_logging
from mpcd.studies.options import End, Outputs, Study
from mpcd_models.errors import InputError
from mpcd_models.planners import METHODS

SiteOrModel = Annotated[Path, Argument(metavar="SITE", help="A site file, or an EPANET .inp file.")]
INTERRUPTED = 130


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
    tariff: Annotated[
        str | None,
        Option(
            metavar="FILE|PRICES", help="For a model: a sheet, or such as 0.2,23:00-07:00=0.08."
        ),
    ] = None
    continue_unbalanced: Annotated[
        bool, Option("--continue-unbalanced", help="Go on where the model would halt.")
    ] = False
    units: Annotated[str | None, Option(metavar="metric|US", help="For what is shown.")] = None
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


@dataclass(frozen=True, kw_only=True)
class WhatIfFlags:
    pump_out: Annotated[
        list[str] | None, Option(metavar="PUMP", help="What if: plan from now without it.")
    ] = None
    extra_flow: Annotated[
        list[str] | None,
        Option(metavar="[TANK=]FLOW", help='What if: a fire or burst, like "50 L/s".'),
    ] = None
    after: Annotated[str | None, Option(metavar="TIME", help='When that begins, like "2 h".')] = (
        None
    )
    lasting: Annotated[
        str | None, Option("--for", metavar="TIME", help="How long it lasts; else to the end.")
    ] = None


def study(
    context: typer.Context,
    path: SiteOrModel,
    demand: Demand = None,
    telemetry: TelemetryFlag = None,
    start: Start = None,
    hours: Annotated[int | None, Option(metavar="N", help="How long to plan or replay.")] = None,
    method: Annotated[str | None, Option(metavar="NAME", help=", ".join(METHODS) + ".")] = None,
    *,
    planning: PlanFlags,
    event: WhatIfFlags,
    plant: Annotated[
        Path | None,
        Option(metavar="FILE.inp", help="Replay on this network, which the controller never sees."),
    ] = None,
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
    as_json: Json = False,
) -> None:
    """`plan` and `replay` have the same flags."""
    options = Study(
        demand=demand,
        telemetry=telemetry,
        hints=hints,
        start=start,
        hours=hours,
        plant=plant,
        plant_demand=plant_demand,
        plant_pumps=plant_pumps,
        method=method,
        **vars(planning),
        **vars(event),
    )
    outputs = Outputs(report, csv, events, export_inp, influxdb)
    if context.info_name == "plan":
        if (plant_demand, plant_pumps) != (1, 1):
            raise InputError("--plant-demand and --plant-pumps are for replay and simulate")
        if telemetry or plant or influxdb is not None:
            raise InputError("--telemetry, --plant and --influxdb are for replay")
        raise typer.Exit(_plan(path, options, outputs, as_json))
    if any(vars(event).values()):
        raise InputError("--pump-out, --extra-flow, --after and --for are for plan")
    if export_inp:
        raise InputError("--export-inp is for plan; for a replay, use --events")
    raise typer.Exit(_replay(path, options, outputs, as_json))


def _plan(path: Path, options: Study, outputs: Outputs, as_json: bool) -> int:
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import deliver
    from mpcd.studies.plan import plan
    from mpcd.studies.studied_site import studied_site

    result = plan(studied_site(path, options, outputs.files), options, outputs, TerminalProgress())
    return deliver(result, as_json, outputs.report)


def _replay(path: Path, options: Study, outputs: Outputs, as_json: bool) -> int:
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import deliver
    from mpcd.studies.replay.run import replayed
    from mpcd.studies.studied_site import studied_site

    start_logging(logging.ERROR)
    site = studied_site(path, options, outputs.files)
    try:
        with replayed(site, options, outputs, TerminalProgress()) as result:
            return deliver(result, as_json, outputs.report)
    except KeyboardInterrupt:
        print("Interrupted. The same command will resume.", file=sys.stderr)
        return INTERRUPTED


def compare(
    path: SiteOrModel,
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
    as_json: Json = False,
) -> None:
    """Plan with several methods, each under the same time limit."""
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import deliver_ranking
    from mpcd.studies.compare import compare
    from mpcd.studies.studied_site import studied_site

    options = Study(demand=demand, hints=hints, start=start, hours=hours, **vars(planning))
    methods = [name.strip() for item in method or () for name in item.split(",")]
    ranking = compare(
        studied_site(path, options, [report, csv]), options, methods, TerminalProgress()
    )
    raise typer.Exit(deliver_ranking(ranking, as_json, report, csv))


def sweep(
    path: SitePath,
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
    as_json: Json = False,
) -> None:
    """Replay every combination of some settings, in parallel."""
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.terminal import plain_console, plain_table
    from mpcd.studies.sweep import sweep
    from mpcd_adapters.tables.writing import write_csv

    options = Study(demand=demand, telemetry=telemetry, hints=hints, start=start, hours=hours)
    result = sweep(path, options, vary, jobs, dask, [csv], TerminalProgress())
    if csv:
        write_csv(csv, result.rows())
    if as_json:
        print(json.dumps({"cases": result.cases}, default=str))
    else:
        keys, *rows = ([str(cell) for cell in row] for row in result.rows())
        table = plain_table([key.replace("_", " ") for key in keys], rows, figures=())
        console = plain_console(24 * len(keys))
        console.print(table, "Simulated. Savings are at equal levels.", sep="\n")
    raise typer.Exit(0 if result.ok else 1)
