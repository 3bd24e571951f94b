"""Flags and printing. Commands import their work when called, so that --help is instant."""

import os
import sys
import traceback
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer
from typer import Option

from mpcd.cli import bill, browse, fit, forecast, override, savings, service, setup, study
from mpcd.cli.flags import with_flag_groups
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


def _add(command: Callable[..., None], name: str | None = None, about: str | None = None) -> None:
    app.command(name, help=about)(with_flag_groups(command))


_add(service.demo)
_add(setup.init)
_add(browse.browse)
_add(setup.check)
_add(setup.certificate)
_add(service.run)
_add(override.override)
_add(override.password)
_add(service.simulate)
_add(study.study, "plan", "Make one schedule. --demand is taken as the true future.")
_add(study.study, "replay", "Run the control cycle over history, blind to the future.")
_add(study.compare)
_add(study.sweep)
_add(savings.savings)
_add(forecast.forecast)
_add(fit.fit)
_add(bill.bill)
_add(setup.export_plc)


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
