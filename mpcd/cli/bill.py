"""The flags of `mpcd bill`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpcd.cli.flags import Json, TableFlags


def bill(
    file: Annotated[
        Path, Argument(metavar="TARIFF", help="An eeco CSV sheet, URDB JSON, or a site file.")
    ],
    load: Annotated[
        Path, Argument(metavar="LOAD", help="A table of kW, or of kWh if its heading says so.")
    ],
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The meter's, such as America/Denver.")
    ] = None,
    power_factor: Annotated[
        float | None, Option(metavar="FACTOR", help="For charges per kVA.")
    ] = None,
    tariff: Annotated[
        str | None, Option(metavar="NAME", help="Of a site file with several tariffs.")
    ] = None,
    column: Annotated[
        str | None, Option(metavar="NAME", help="Of a table with several series.")
    ] = None,
    one_period: Annotated[
        bool, Option("--one-period", help="Bill the load as one month, whatever its dates.")
    ] = False,
    *,
    hints: TableFlags,
    json: Json = False,
) -> None:
    """Itemise the electricity bill for a metered load."""
    from mpcd.studies.bill import Request, bill

    bill(Request(file, load, hints, timezone, power_factor, tariff, column, one_period), json)
