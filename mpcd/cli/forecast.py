"""`mpcd forecast`."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpcd.cli.flags import Json, TableFlags


class ForecastMethod(StrEnum):
    LEARNED = "learned"
    NDF = "ndf"


def forecast(
    history: Annotated[
        Path, Argument(metavar="HISTORY", help="A table with a time column and any series.")
    ],
    hours: Annotated[int, Option(metavar="N", help="How far past its last row.")],
    timezone: Annotated[str, Option(metavar="ZONE", help="The customers', such as Europe/Rome.")],
    out: Annotated[Path, Option(metavar="FILE", help="Write the forecast as CSV.")],
    holidays: Annotated[str | None, Option(metavar="COUNTRY", help="Such as IT or US-CA.")] = None,
    weather: Annotated[
        Path | None, Option(metavar="FILE", help="A table of weather, past and if known to come.")
    ] = None,
    method: Annotated[
        ForecastMethod, Option(help="ndf is the mean of four weeks.")
    ] = ForecastMethod.LEARNED,
    quantiles: Annotated[
        Path | None, Option(metavar="FILE", help="Write the 5, 25, 50, 75 and 95% quantiles.")
    ] = None,
    *,
    hints: TableFlags,
    as_json: Json = False,
) -> None:
    """Forecast each series of a table."""
    from mpcd.site.calendars import calendar_of
    from mpcd.studies.forecast import forecast

    calendar = calendar_of(timezone, holidays)
    result = forecast(history, calendar, hours, hints, method, weather, (out, quantiles))
    for note in result.notes:
        print(note, file=sys.stderr)
    facts = result.summary()
    if as_json:
        print(json.dumps(facts))
    else:
        size = f"{facts['rows']} rows of {len(result.bases)} series"
        print(f"Wrote {size} to {out}: {facts['first']} to {facts['last']}.")
