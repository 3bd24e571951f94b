"""The commands that work on records: `savings`, `forecast`, `fit` and `bill`."""

import json
import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from mpcd.cli.flags import TABLE, Json, SitePath, flags_of, with_flags
from mpcd.cli.logs import start_logging
from mpcd.library import functions
from mpcd.library.keywords import hints_of, study_of
from mpcd_models.errors import InputError


@with_flags(flags_of(functions.savings))
def savings(path: SitePath, as_json: Json = False, **keywords: Any) -> None:
    """What a month has saved, from the journal, and how the pumps are wearing."""
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import show_statement
    from mpcd.studies.savings.statement import statement, write_statement
    from mpcd.studies.studied_site import studied_site

    start_logging(logging.ERROR)
    options, outputs = study_of(keywords)
    site = studied_site(path, options, outputs.files)
    made = statement(site, keywords["month"], TerminalProgress())
    write_statement(made, outputs.report, outputs.csv)
    if as_json:
        print(json.dumps(made.summary()))
    else:
        show_statement(made, outputs.report)


@with_flags(flags_of(functions.forecast) | TABLE)
def forecast(
    history: Annotated[
        Path, Argument(metavar="HISTORY", help="A table with a time column and any series.")
    ],
    timezone: Annotated[str, Option(metavar="ZONE", help="The customers', such as Europe/Rome.")],
    out: Annotated[Path, Option(metavar="FILE", help="Write the forecast as CSV.")],
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Forecast each series of a table."""
    made = functions.forecast(history, timezone=timezone, out=out, **keywords)
    for note in made.notes:
        print(note, file=sys.stderr)
    if as_json:
        print(json.dumps(made))
    else:
        size = f"{made.rows} rows of {len(made.basis)} series"
        print(f"Wrote {size} to {out}: {made.first} to {made.last}.")


@with_flags(flags_of(functions.fit) | TABLE)
def fit(
    path: SitePath,
    telemetry: Annotated[
        str, Option(metavar="FILE", help='SCADA\'s records: a table, a journal or "influxdb".')
    ] = "",
    meter: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]FILE", help="An electricity meter's intervals, to fit power on."),
    ] = None,
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Derive pump states from records, and report pumps that have drifted."""
    if not telemetry:
        raise InputError("fit needs records; name them with --telemetry FILE")
    from mpcd.cli.fit_text import show
    from mpcd.studies.fit.run import fit

    named = (("", own) if Path(own).exists() else own.partition("=")[::2] for own in meter or ())
    meters = {name if file else "": Path(file or name) for name, file in named}
    if len(meters) < len(meter or ()):
        raise InputError("--meter: give each meter once, as NAME=FILE")
    start, until, out = map(keywords.pop, ("start", "until", "out"))
    result = fit(path, telemetry, hints_of(keywords), start, until, out, meters)
    if as_json:
        print(json.dumps(result.summary(), indent=2))
    else:
        show(result)
    raise typer.Exit(0 if result.ok else 1)


@with_flags(flags_of(functions.bill) | TABLE)
def bill(
    file: Annotated[
        Path, Argument(metavar="TARIFF", help="An eeco CSV sheet, URDB JSON, or a site file.")
    ],
    load: Annotated[
        Path, Argument(metavar="LOAD", help="A table of kW, or of kWh if its heading says so.")
    ],
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Itemise the electricity bill for a metered load."""
    from mpcd.cli.results import show_bill

    made = functions.bill(file, load, **keywords)
    for note in made.notes:
        print(note, file=sys.stderr)
    if as_json:
        print(json.dumps(made))
    else:
        show_bill(made)
