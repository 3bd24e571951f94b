"""How `plan`, `replay` and `demo` show their progress and hand over their results."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from mpcd.cli.comparison_text import show
from mpcd.report.comparison import Comparison
from mpcd.site.site import Site
from mpcd_adapters.files import write_text
from mpcd_adapters.journal import ON_SCHEDULE, Record, Recorder
from mpcd_adapters.tables.writing import write_events


@contextmanager
def cycle_progress(site: Site, span_s: int) -> Iterator[Recorder]:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console, total = Console(stderr=True), math.ceil(span_s / site.step_s)
    with Progress(*columns, console=console, redirect_stdout=False) as progress:
        task = progress.add_task("Control cycles", total=total)

        def observe(records: Sequence[Record]) -> None:
            if records and records[0].fields.get("trigger") in ON_SCHEDULE:
                progress.advance(task)
                done = int(progress.tasks[0].completed)
                # A bar is drawn only on a terminal.
                if not console.is_terminal and done < total and done % max(total // 4, 1) == 0:
                    console.print(f"Control cycles: {done} of {total}", highlight=False)

        yield observe


def deliver(result: Comparison, events: Path | None, report: Path | None, as_json: bool) -> int:
    """Returns the exit status."""
    if events:
        write_events(events, result.outcome.schedule)
    if report:
        from mpcd.report.page import render  # the plotting library is slow to import

        write_text(report, render(result))
    if as_json:
        print(json.dumps(result.summary() | ({"report": str(report)} if report else {})))
    else:
        show(result, report)
    return 1 if result.outcome.violations else 0
