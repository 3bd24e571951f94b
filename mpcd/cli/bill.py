"""`mpcd bill`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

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
    as_json: Json = False,
) -> None:
    """Itemise the electricity bill for a metered load."""
    from mpcd.studies.bill import bill

    result = bill(
        file,
        load,
        hints,
        timezone=timezone,
        power_factor=power_factor,
        tariff=tariff,
        column=column,
        one_period=one_period,
    )
    for note in result.notes:
        print(note, file=sys.stderr)
    if as_json:
        print(json.dumps(result.summary()))
    else:
        _show(result.summary())


def _show(result: dict[str, Any]) -> None:
    from mpcd.cli.terminal import plain_console, plain_table

    headings = "From", "Kind", "Item", "Quantity", "", result["currency"] or "Cost"
    table = plain_table(headings, [], figures=(3, 5))
    for period in result["periods"]:
        for line in period["lines"]:
            words = line["first_day"], line["kind"], line["item"]
            table.add_row(*words, f"{line['quantity']:,.1f}", line["unit"], f"{line['cost']:,.2f}")
        if len(result["periods"]) > 1:
            table.add_row("", "", "month", "", "", f"{period['total']:,.2f}", style="bold")
            table.add_row()
    table.add_row("Total", "", "", "", "", f"{result['total']:,.2f}", style="bold")
    console = plain_console(200)
    console.print(f"Bill from {result['start']} until {result['end']}", style="bold")
    console.print(table)
