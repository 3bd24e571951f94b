"""`mpcd fit`."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mpcd.cli.flags import (
    Json,
    SitePath,
    Start,
    TableFlags,
    TelemetryFlag,
)
from mpcd_models.errors import InputError


def fit(
    path: SitePath,
    telemetry: TelemetryFlag = None,
    start: Start = None,
    until: Annotated[
        str | None, Option(metavar="LOCAL_TIME", help="Use only the records before this.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="NEW_SITE", help="Write the site file with the fitted figures.")
    ] = None,
    meter: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]FILE", help="An electricity meter's intervals, to fit power on."),
    ] = None,
    *,
    hints: TableFlags,
    as_json: Json = False,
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
    result = fit(path, telemetry, hints, start, until, out, meters)
    if as_json:
        print(json.dumps(result.summary(), indent=2))
    else:
        show(result)
    raise typer.Exit(0 if result.ok else 1)
