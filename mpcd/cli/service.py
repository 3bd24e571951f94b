"""The commands that run the daemon or a simulated plant."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from mpcd.cli.flags import REPLAY, TABLE, Json, SitePath, only, with_flags
from mpcd.cli.logs import start_logging
from mpcd.library.keywords import hints_of, study_of
from mpcd.site.load import load_site
from mpcd.studies.options import Outputs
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
    as_json: Json = False,
) -> None:
    """Run the daemon against a simulated plant, on a fast clock."""
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import deliver
    from mpcd.studies.demo import demo, live_demo
    from mpcd.studies.outputs import write_files
    from mpcd_adapters.files import check_writable

    start_logging(logging.WARNING)
    if not live and influxdb is None:
        check_writable(report)
        write_files(result := demo(hours, TerminalProgress()), Outputs(report))
        raise typer.Exit(deliver(result, as_json, report))
    if as_json:
        raise InputError("--json: a live demo has no result; its page serves /status.json")
    live_demo(hours, influxdb, TerminalProgress())


@with_flags(TABLE)
def run(
    path: SitePath,
    demand: Annotated[
        Path | None, Option(metavar="FILE", help="A table of past demand to forecast from.")
    ] = None,
    **keywords: Any,
) -> None:
    """Run the daemon."""
    from mpcd.service.run import run

    start_logging(logging.INFO)
    run(load_site(path), demand, hints_of(keywords))


@with_flags(only(REPLAY, "demand", "plant_demand", "plant_pumps") | TABLE)
def simulate(
    path: SitePath,
    start: Annotated[str | None, Option(metavar="TIME", help="Such as 2026-03-01T06:00.")] = None,
    endpoint: Annotated[
        str | None, Option(metavar="URL", help="Serve here, not at the site's endpoint.")
    ] = None,
    **keywords: Any,
) -> None:
    """Serve a simulated plant over OPC UA, with the site's tags."""
    from mpcd.simulation.run import simulate

    def show_tags(tags: str) -> None:
        print(f"# {path} has no tags. Add these to it to try `mpcd run`.\n{tags}", flush=True)

    start_logging(logging.INFO)
    options, _ = study_of(keywords)
    mismatch = options.plant_demand, options.plant_pumps
    simulate(path, options.demand, start, endpoint, mismatch, options.hints, show_tags)
