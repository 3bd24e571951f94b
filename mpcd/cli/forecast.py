"""The flags of `mpcd forecast`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpcd.cli.flags import Json, TableFlags


class Method(StrEnum):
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
    method: Annotated[Method, Option(help="ndf is the mean of four weeks.")] = Method.LEARNED,
    quantiles: Annotated[
        Path | None, Option(metavar="FILE", help="Write the 5, 25, 50, 75 and 95% quantiles.")
    ] = None,
    *,
    hints: TableFlags,
    json: Json = False,
) -> None:
    """Forecast each series of a table."""
    from mpcd.site.calendars import calendar_of
    from mpcd.studies.forecast import Request, forecast

    calendar = calendar_of(timezone, holidays)
    forecast(Request(history, weather, hints, calendar, hours, method, out, quantiles), json)
