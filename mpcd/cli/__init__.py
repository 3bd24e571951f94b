"""The command line. Commands import their work when called, so that --help is instant."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer
from typer import Option

from mpcd.cli import bill, fit, forecast, service, study
from mpcd.tuning import tune_process
from mpcd_models.errors import InputError

app = typer.Typer(
    help="Model-predictive control for drinking-water pumps. Start with `mpcd demo`.",
    epilog="Exit status: 0 done, 1 limits broken or a check failed, 2 unusable input.",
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


for command in (
    service.demo,
    service.init,
    service.check,
    service.certificate,
    service.run,
    service.simulate,
):
    app.command()(command)
app.command("plan", help="Make one schedule. --demand is taken as the true future.")(study.study)
app.command("replay", help="Run the control cycle over history, blind to the future.")(study.study)
app.command()(study.compare)
app.command()(study.sweep)
app.command()(forecast.forecast)
app.command()(fit.fit)
app.command()(bill.bill)
app.command()(service.export_plc)


def main() -> None:
    tune_process()
    try:
        app()
    except InputError as error:
        print("mpcd:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2)
