"""The commands that work out schedules and savings."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mpcd.cli.flags import (
    DateOrderFlag,
    DecimalFlag,
    Demand,
    Json,
    PlantDemand,
    PlantPumps,
    Report,
    Sheet,
    SitePath,
    Start,
    TelemetryFlag,
)
from mpcd.commands.options import End, Study
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError
from mpcd_models.planners import METHODS

SiteOrModel = Annotated[Path, Argument(metavar="SITE", help="A site file, or an EPANET .inp file.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="For each plan.")]
Seed = Annotated[int | None, Option(metavar="N", help="For a random search.")]
Iterations = Annotated[
    int | None, Option(metavar="N", help="End the search after so many, so that it repeats.")
]
Grid = Annotated[int | None, Option(metavar="MIN", help="Switch only on this grid.")]
MaxStarts = Annotated[int | None, Option(metavar="N", help="Per pump and 24 h.")]
NeverFull = Annotated[bool, Option("--never-full", help="No tank may reach its top.")]
EndFlag = Annotated[
    End,
    Option(help="End no lower than the start, or than level control ends if that is lower."),
]
MinPressure = Annotated[
    list[str] | None, Option(metavar="M|NODE=M", help="At every customer, or at one node.")
]
VariableSpeed = Annotated[
    list[str] | None, Option(metavar="PUMP", help="This pump has a variable-speed drive.")
]
MinChlorine = Annotated[
    float | None, Option(metavar="MG_L", help="At every customer. A plan searches for it.")
]
Dose = Annotated[
    list[str] | None,
    Option(metavar="MG_L|NODE=MG_L", help="Chlorine at sources and pump inlets, or at one node."),
]
BulkDecay = Annotated[float | None, Option(metavar="PER_DAY", help="Of chlorine in the water.")]


def study(
    context: typer.Context,
    site: SiteOrModel,
    demand: Demand = None,
    telemetry: TelemetryFlag = None,
    start: Start = None,
    hours: Annotated[int | None, Option(metavar="N", help="How long to plan or replay.")] = None,
    method: Annotated[str | None, Option(metavar="NAME", help=", ".join(METHODS) + ".")] = None,
    time_limit: TimeLimit = None,
    seed: Seed = None,
    iterations: Iterations = None,
    grid: Grid = None,
    max_starts: MaxStarts = None,
    never_full: NeverFull = False,
    end: EndFlag = End.START,
    min_pressure: MinPressure = None,
    variable_speed: VariableSpeed = None,
    min_chlorine: MinChlorine = None,
    dose: Dose = None,
    bulk_decay: BulkDecay = None,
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
    date_order: DateOrderFlag = None,
    decimal: DecimalFlag = None,
    sheet: Sheet = None,
    json: Json = False,
) -> None:
    options = Study(
        site, demand, telemetry, start, hours, method, time_limit, grid, max_starts, never_full,
        end, min_pressure, variable_speed, plant_demand, plant_pumps, export_inp, events, report,
        csv, influxdb, json, Hints(date_order, decimal, sheet), seed, iterations, min_chlorine,
        dose, bulk_decay,
    )  # fmt: skip
    if context.info_name == "plan":
        if (plant_demand, plant_pumps) != (1, 1):
            raise InputError("--plant-demand and --plant-pumps are for replay and simulate")
        if telemetry or influxdb is not None:
            raise InputError("--telemetry and --influxdb are for replay")
        from mpcd.commands.plan import plan

        raise typer.Exit(plan(options))
    if export_inp:
        raise InputError("--export-inp is for plan; for a replay, use --events")
    from mpcd.commands.replay import replay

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
    time_limit: TimeLimit = None,
    seed: Seed = None,
    iterations: Iterations = None,
    grid: Grid = None,
    max_starts: MaxStarts = None,
    never_full: NeverFull = False,
    end: EndFlag = End.START,
    min_pressure: MinPressure = None,
    variable_speed: VariableSpeed = None,
    min_chlorine: MinChlorine = None,
    dose: Dose = None,
    bulk_decay: BulkDecay = None,
    report: Report = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each method.")] = None,
    date_order: DateOrderFlag = None,
    decimal: DecimalFlag = None,
    sheet: Sheet = None,
    json: Json = False,
) -> None:
    """Plan with several methods, each under the same time limit."""
    from mpcd.commands.compare import compare

    options = Study(
        site, demand, None, start, hours, None, time_limit, grid, max_starts, never_full, end,
        min_pressure, variable_speed, report=report, csv=csv, json=json,
        hints=Hints(date_order, decimal, sheet), seed=seed, iterations=iterations,
        min_chlorine=min_chlorine, dose=dose, bulk_decay=bulk_decay,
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
    date_order: DateOrderFlag = None,
    decimal: DecimalFlag = None,
    sheet: Sheet = None,
    json: Json = False,
) -> None:
    """Replay every combination of some settings, in parallel."""
    from mpcd.commands.sweep import sweep

    hints = Hints(date_order, decimal, sheet)
    options = Study(site, demand, telemetry, start, hours, csv=csv, json=json, hints=hints)
    raise typer.Exit(sweep(options, vary, jobs, dask))
