"""Flags and printing. Commands import their work when called, so that --help is instant."""

import os
import sys
import traceback
from importlib.metadata import version
from typing import Annotated

import typer
from typer import Option

from mpcd.cli import browse, override, records, service, setup, study
from mpcd.cli.logs import report_fatal, stderr_is_journal
from mpcd.tuning import tune_process
from mpcd_models.errors import InputError, TryAgain

app = typer.Typer(
    help="Model-predictive control for drinking-water pumps. Start with `mpcd demo`.",
    epilog="Exit status: 0 done, 1 limits broken or a check failed, 2 unusable input,"
    " 75 a port is busy.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mpcd {version('mpcd')}")
        raise typer.Exit


@app.callback()
def _common(
    _: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


for _command in (
    *(service.demo, setup.init, browse.browse, setup.check, setup.certificate),
    *(service.run, override.override, override.password, service.simulate),
    *(study.plan, study.replay, study.compare, study.sweep),
    *(records.savings, records.forecast, records.fit, records.bill, setup.export_plc),
):
    app.command()(_command)


def main() -> None:
    tune_process()
    try:
        app()
    except InputError as error:
        report_fatal(f"mpcd: {' '.join(str(error).splitlines())}")
        sys.exit(os.EX_TEMPFAIL if isinstance(error, TryAgain) else 2)
    except Exception:
        if not stderr_is_journal():
            raise
        report_fatal(traceback.format_exc())
        sys.exit(1)
