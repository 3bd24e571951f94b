"""`mpcd savings`."""

import json
import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from mpcd.cli.flags import Json, Report, SitePath
from mpcd.cli.logs import start_logging


def savings(
    path: SitePath,
    month: Annotated[
        str | None, Option(metavar="YYYY-MM", help="By default, that of the last reading.")
    ] = None,
    report: Report = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write the figures.")] = None,
    as_json: Json = False,
) -> None:
    """What a month has saved, from the journal, and how the pumps are wearing."""
    from mpcd.cli.progress import TerminalProgress
    from mpcd.cli.results import show_statement
    from mpcd.studies.options import Study
    from mpcd.studies.savings.statement import statement, write_statement
    from mpcd.studies.studied_site import studied_site

    start_logging(logging.ERROR)
    made = statement(studied_site(path, Study(), [report, csv]), month, TerminalProgress())
    write_statement(made, report, csv)
    if as_json:
        print(json.dumps(made.summary()))
    else:
        show_statement(made, report)
