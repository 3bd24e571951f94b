"""A study's progress on standard error, and Ctrl-C to end a search early."""

import math
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import rich.progress
from rich.console import Console

from mpcd.site.site import Site
from mpcd.studies.progress import Progress
from mpcd_adapters.journal import ON_SCHEDULE, Record, Recorder
from mpcd_models.problem import Deadline


class TerminalProgress(Progress):
    def say(self, news: str) -> None:
        print(news, file=sys.stderr)

    @contextmanager
    def search(self, end: float, news: str | None) -> Iterator[Deadline]:
        """The search's deadline, which Ctrl-C brings forward. A second Ctrl-C ends the program."""

        def stop(*_: object) -> None:
            nonlocal end
            end = time.monotonic()
            signal.signal(signal.SIGINT, usual)

        usual = signal.signal(signal.SIGINT, stop)
        try:
            # This line invites Ctrl-C, so the handler has to be in place first.
            if news:
                self.say(f"{news}; Ctrl-C keeps the best so far.")
            yield lambda: end - time.monotonic()
        finally:
            signal.signal(signal.SIGINT, usual)

    @contextmanager
    def cycles(self, site: Site, span_s: int) -> Iterator[Recorder]:
        columns = *rich.progress.Progress.get_default_columns(), rich.progress.MofNCompleteColumn()
        console, total = Console(stderr=True), math.ceil(span_s / site.step_s)
        with rich.progress.Progress(*columns, console=console, redirect_stdout=False) as bar:
            task = bar.add_task("Control cycles", total=total)

            def observe(records: Sequence[Record]) -> None:
                if records and records[0].fields.get("trigger") in ON_SCHEDULE:
                    bar.advance(task)
                    done = int(bar.tasks[0].completed)
                    # A bar is drawn only on a terminal.
                    if not console.is_terminal and done < total and done % max(total // 4, 1) == 0:
                        console.print(f"Control cycles: {done} of {total}", highlight=False)

            yield observe
