"""The commands that work out schedules and savings."""

import json
import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from mpcd.cli.flags import (
    PLAN,
    REPLAY,
    SEARCH,
    TABLE,
    Json,
    SitePath,
    only,
    refused,
    with_flags,
)
from mpcd.cli.logs import start_logging
from mpcd.library.keywords import study_of
from mpcd_models.planners import METHODS

SiteOrModel = Annotated[Path, Argument(metavar="SITE", help="A site file, or an EPANET .inp file.")]
INTERRUPTED = 130


@with_flags(refused(REPLAY, "replay") | PLAN | SEARCH)
def plan(path: SiteOrModel, as_json: Json = False, **keywords: Any) -> None:
    """Make one schedule. --demand is taken as the true future."""
    options, outputs = study_of(keywords)  # first, since the time limit covers the imports
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import deliver
    from mpcd.studies.plan import plan
    from mpcd.studies.studied_site import studied_site

    result = plan(studied_site(path, options, outputs.files), options, outputs, TerminalProgress())
    raise typer.Exit(deliver(result, as_json, outputs.report))


@with_flags(refused(PLAN, "plan") | REPLAY | SEARCH)
def replay(path: SiteOrModel, as_json: Json = False, **keywords: Any) -> None:
    """Run the control cycle over history, blind to the future."""
    options, outputs = study_of(keywords)
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import deliver
    from mpcd.studies.replay.run import replayed
    from mpcd.studies.studied_site import studied_site

    start_logging(logging.ERROR)
    site = studied_site(path, options, outputs.files)
    try:
        with replayed(site, options, outputs, TerminalProgress()) as result:
            status = deliver(result, as_json, outputs.report)
    except KeyboardInterrupt:
        print("Interrupted. The same command will resume.", file=sys.stderr)
        status = INTERRUPTED
    raise typer.Exit(status)


@with_flags(only(PLAN, "demand", "start", "hours", "report") | SEARCH)
def compare(
    path: SiteOrModel,
    method: Annotated[
        list[str] | None,
        Option(metavar="A,B", help=f"Of {', '.join(METHODS)}. By default, all that suit the site."),
    ] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each method.")] = None,
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Plan with several methods, each under the same time limit."""
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import deliver_ranking
    from mpcd.studies.compare import compare
    from mpcd.studies.studied_site import studied_site

    options, outputs = study_of(keywords | {"csv": csv})
    methods = [name.strip() for item in method or () for name in item.split(",")]
    site = studied_site(path, options, outputs.files)
    ranking = compare(site, options, methods, TerminalProgress())
    raise typer.Exit(deliver_ranking(ranking, as_json, outputs.report, csv))


@with_flags(only(REPLAY, "demand", "telemetry", "start", "hours") | TABLE)
def sweep(
    path: SitePath,
    vary: Annotated[
        list[str], Option(metavar="KEY=A,B", help="A key of the site file, and the values to try.")
    ],
    jobs: Annotated[int | None, Option(metavar="N", help="By default, one for each core.")] = None,
    dask: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to use.")] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each case.")] = None,
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Replay every combination of some settings, in parallel."""
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.terminal import plain_console, plain_table
    from mpcd.studies.sweep import sweep
    from mpcd_adapters.tables.writing import write_csv

    options, _ = study_of(keywords)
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
