"""The flags of `mpcd fit`."""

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
    site: SitePath,
    telemetry: TelemetryFlag = None,
    start: Start = None,
    until: Annotated[
        str | None, Option(metavar="LOCAL_TIME", help="Use only the records before this.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="NEW_SITE", help="Write the site file with the fitted figures.")
    ] = None,
    *,
    hints: TableFlags,
    json: Json = False,
) -> None:
    """Derive pump states from records, and report pumps that have drifted."""
    if not telemetry:
        raise InputError("fit needs records; name them with --telemetry FILE")
    from mpcd.studies.fit.run import fit

    raise typer.Exit(fit(site, telemetry, hints, start, until, out, json))
