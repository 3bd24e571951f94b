"""Writing the files that a comparison was asked for."""

from mpcd.report.comparison import Comparison
from mpcd.report.page import render
from mpcd.report.steps import step_frame
from mpcd.studies.options import Outputs
from mpcd_adapters.files import write_bytes, write_text
from mpcd_adapters.tables.writing import write_events, write_series


def write_files(result: Comparison, outputs: Outputs) -> None:
    if outputs.inp:
        from mpcd_models.hydraulics.export import scheduled_inp  # other sites need no EPANET

        write_bytes(outputs.inp, scheduled_inp(result.problem, result.outcome.schedule))
    if outputs.csv:
        write_series(outputs.csv, step_frame(result))
    if outputs.events:
        write_events(outputs.events, result.outcome.schedule)
    if outputs.report:
        write_text(outputs.report, render(result))
