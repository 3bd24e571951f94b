"""Tables out, as CSV."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from mpcd_adapters.files import write_text
from mpcd_models.schedule import Schedule


def _never_formula(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if re.match(r"\s*[=+\-@]", cell) else cell


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text stays text. A number that is not known leaves its cell empty."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return f"{value:.10g}" if value == value else ""
        return _never_formula(value) if isinstance(value, str) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    write_text(path, csv_text(rows))


def write_events(path: Path, schedule: Schedule) -> None:
    """One row for each link at second 0, and one for each switch."""
    write_csv(path, [("seconds", "link", "setting"), *schedule.events()])


def write_series(path: Path, frame: pd.DataFrame) -> None:
    """A row for each time of the index."""
    rows = zip(frame.index, frame.to_numpy().tolist(), strict=True)
    write_csv(path, [("time", *frame.columns), *((time.isoformat(), *row) for time, row in rows)])
