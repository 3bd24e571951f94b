"""The commands that set up, try and run the daemon."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mpcd.cli.flags import (
    Demand,
    Json,
    PlantDemand,
    PlantPumps,
    SitePath,
    Start,
    TableFlags,
)
from mpcd_models.errors import InputError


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
    from mpcd.studies.demo import demo, live_demo

    if not live and influxdb is None:
        raise typer.Exit(demo(hours, report, json))
    if json:
        raise InputError("--json: a live demo has no result; its page serves /status.json")
    live_demo(hours, influxdb)


def init(
    model: Annotated[
        Path | None, Argument(metavar="[NETWORK.inp]", help="An EPANET model.")
    ] = None,
    out: Annotated[Path, Option(metavar="SITE", help="The file to write.")] = Path("site.toml"),
) -> None:
    """Write a commented site file to start from."""
    from mpcd.site.starter import init

    init(model, out)


def check(site: SitePath, json: Json = False) -> None:
    """Validate the site file, its connections and every tag, writing nothing."""
    from mpcd.service.check import check

    raise typer.Exit(check(site, json))


def certificate(site: SitePath) -> None:
    """Make the OPC UA client certificate, and fetch the server's to pin."""
    from mpcd.service.certificate import certificate

    certificate(site)


def export_plc(
    site: SitePath,
    out: Annotated[Path, Option(metavar="FILE", help="The file to write.")],
    json: Json = False,
) -> None:
    """Write a planner for a one-tank site's PLC, in Structured Text."""
    from mpcd.cli.setup import export_plc

    export_plc(site, out, json)


def run(
    site: SitePath,
    demand: Annotated[
        Path | None, Option(metavar="FILE", help="A table of past demand to forecast from.")
    ] = None,
    *,
    hints: TableFlags,
) -> None:
    """Run the daemon."""
    from mpcd.service.run import run

    run(site, demand, hints)


def simulate(
    site: SitePath,
    demand: Demand = None,
    start: Start = None,
    endpoint: Annotated[
        str | None, Option(metavar="URL", help="Serve here, not at the site's endpoint.")
    ] = None,
    plant_demand: PlantDemand = 1.0,
    plant_pumps: PlantPumps = 1.0,
    *,
    hints: TableFlags,
) -> None:
    """Serve a simulated plant over OPC UA, with the site's tags."""
    from mpcd.simulation.run import simulate

    simulate(site, demand, start, endpoint, (plant_demand, plant_pumps), hints)
