"""The command line. Commands import their work when called, so that --help is instant."""

import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mpcd.commands.options import End, Study
from mpcd_models.errors import InputError
from mpcd_models.planners import METHODS

app = typer.Typer(
    help="Model-predictive control for drinking-water pumps. Start with `mpcd demo`.",
    epilog="Exit status: 0 done, 1 limits broken or a check failed, 2 unusable input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

SitePath = Annotated[Path, Argument(metavar="SITE", help="The site file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Write a report.")]
Demand = Annotated[
    Path | None, Option(metavar="FILE", help="CSV: a time column, and m3/h for each tank.")
]
Start = Annotated[str | None, Option(metavar="LOCAL_TIME", help="Such as 2026-03-01T06:00.")]
PlantDemand = Annotated[
    float, Option(metavar="FACTOR", help="The simulated plant's demand, against the given one.")
]
PlantPumps = Annotated[
    float, Option(metavar="FACTOR", help="The simulated pumps' flow, against the site's figures.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mpcd {version('mpcd')}")
        raise typer.Exit


@app.callback()
def _common(
    _: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    hours: Annotated[int, Option(metavar="N", help="Simulated hours.")] = 72,
    report: Annotated[Path, Option(metavar="FILE.html", help="Where the report goes.")] = Path(
        "mpcd-demo.html"
    ),
    live: Annotated[
        bool, Option("--live", help="Go on in real time, with the status page and no report.")
    ] = False,
    influxdb: Annotated[
        str | None, Option(metavar="URL", help="Feed this InfluxDB 1. Implies --live.")
    ] = None,
    json: Json = False,
) -> None:
    """Run the daemon against a simulated plant, on a fast clock."""
    from mpcd.commands.demo import demo, live_demo

    if not live and influxdb is None:
        raise typer.Exit(demo(hours, report, json))
    if json:
        raise InputError("--json: a live demo has no result; its page serves /status.json")
    live_demo(hours, influxdb)


@app.command()
def init(
    model: Annotated[
        Path | None, Argument(metavar="[NETWORK.inp]", help="An EPANET model.")
    ] = None,
    out: Annotated[Path, Option(metavar="SITE", help="The file to write.")] = Path("site.toml"),
) -> None:
    """Write a commented site file to start from."""
    from mpcd.commands.init import init

    init(model, out)


@app.command()
def check(site: SitePath, json: Json = False) -> None:
    """Validate the site file, its connections and every tag, writing nothing."""
    from mpcd.commands.check import check

    raise typer.Exit(check(site, json))


@app.command()
def certificate(site: SitePath) -> None:
    """Make the OPC UA client certificate, and fetch the server's to pin."""
    from mpcd.commands.certificate import certificate

    certificate(site)


@app.command()
def run(
    site: SitePath,
    demand: Annotated[
        Path | None, Option(metavar="FILE", help="CSV of past demand to forecast from.")
    ] = None,
) -> None:
    """Run the daemon."""
    from mpcd.commands.run import run

    run(site, demand)


@app.command()
def simulate(
    site: SitePath,
    demand: Demand = None,
    start: Start = None,
    endpoint: Annotated[
        str | None, Option(metavar="URL", help="Serve here, not at the site's endpoint.")
    ] = None,
    plant_demand: PlantDemand = 1.0,
    plant_pumps: PlantPumps = 1.0,
) -> None:
    """Serve a simulated plant over OPC UA, with the site's tags."""
    from mpcd.commands.simulate import simulate

    simulate(site, demand, start, endpoint, (plant_demand, plant_pumps))


@app.command("replay", help="Run the control cycle over past demand, blind to the future.")
@app.command("plan", help="Make one schedule. --demand is taken as the true future.")
def study(
    context: typer.Context,
    site: Annotated[Path, Argument(metavar="SITE", help="A site file, or an EPANET .inp file.")],
    demand: Demand = None,
    start: Start = None,
    hours: Annotated[int | None, Option(metavar="N", help="How long to plan or replay.")] = None,
    method: Annotated[str | None, Option(metavar="NAME", help=", ".join(METHODS) + ".")] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="For each plan.")] = None,
    grid: Annotated[int | None, Option(metavar="MIN", help="Switch only on this grid.")] = None,
    max_starts: Annotated[int | None, Option(metavar="N", help="Per pump and 24 h.")] = None,
    never_full: Annotated[bool, Option("--never-full", help="No tank may reach its top.")] = False,
    end: Annotated[
        End,
        Option(help="End no lower than the start, or than level control ends if that is lower."),
    ] = End.START,
    min_pressure: Annotated[
        list[str] | None, Option(metavar="M|NODE=M", help="At every customer, or at one node.")
    ] = None,
    variable_speed: Annotated[
        list[str] | None, Option(metavar="PUMP", help="This pump has a variable-speed drive.")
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
    json: Json = False,
) -> None:
    options = Study(
        site, demand, start, hours, method, time_limit, grid, max_starts, never_full, end,
        min_pressure or [], variable_speed or [], plant_demand, plant_pumps, export_inp,
        events, report, json,
    )  # fmt: skip
    if context.info_name == "plan":
        if (plant_demand, plant_pumps) != (1, 1):
            raise InputError("--plant-demand and --plant-pumps are for replay and simulate")
        from mpcd.commands.plan import plan

        raise typer.Exit(plan(options))
    if export_inp:
        raise InputError("--export-inp is for plan; for a replay, use --events")
    from mpcd.commands.replay import replay

    raise typer.Exit(replay(options))


def main() -> None:
    try:
        app()
    except InputError as error:
        print("mpcd:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2)
