"""A text file, a zipped one or an .xlsx workbook as delimited text that can be read again."""

import csv
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any, BinaryIO, TextIO
from zipfile import ZipFile

from mpcd_adapters.files import MB, as_text, read_bytes
from mpcd_adapters.tables.names import find
from mpcd_models.errors import InputError, suggest

LIMIT_MB, PIPE_LIMIT_MB, UNPACKED_LIMIT_MB = 2000, 200, 100
CELL_LIMIT = 5_000_000


@dataclass(frozen=True)
class Download:
    """A server's answer, which is read as a file is."""

    name: str
    body: bytes
    more_pages: Sequence[bytes] = ()

    def __str__(self) -> str:
        return self.name


@contextmanager
def open_sheets(path: Path | Download, sheet: str | None) -> Iterator[dict[str, TextIO]]:
    """The sheets by their titles. A text file is one sheet without a title."""
    with ExitStack() as stack:
        file: BinaryIO
        if isinstance(path, Download):
            file = io.BytesIO(path.body)
        elif path.is_file():
            file = stack.enter_context(path.open("rb"))
        else:
            file = io.BytesIO(read_bytes(path, PIPE_LIMIT_MB))
        if file.seek(0, io.SEEK_END) > LIMIT_MB * MB:
            raise InputError(f"larger than the limit of {LIMIT_MB} MB; export fewer tags or days")
        file.seek(0)
        start = file.read(4)
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError("an .xls workbook, or one with a password; save it as .xlsx or CSV")
        yield _unzipped(file, sheet) if start == b"PK\x03\x04" else {"": as_text(file)}


def _unzipped(file: BinaryIO, sheet: str | None) -> dict[str, TextIO]:
    """The named sheet, or else every one that is not hidden. A zipped text file is one sheet."""
    from openpyxl import load_workbook  # slow to import

    try:
        with ZipFile(file) as archive:
            # zipfile never unpacks more than a part declares.
            if sum(part.file_size for part in archive.infolist()) > UNPACKED_LIMIT_MB * MB:
                raise InputError(
                    f"unpacks to more than the limit of {UNPACKED_LIMIT_MB} MB; save it as CSV"
                )
            if len(parts := [part for part in archive.infolist() if not part.is_dir()]) == 1:
                return {"": as_text(io.BytesIO(archive.read(parts[0])))}
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            if sheet is None:
                return {s.title: _text(s) for s in sheets if s.sheet_state == "visible"}
            titles = [s.title for s in sheets]
            for i in find(sheet, titles):
                return {titles[i]: _text(sheets[i])}
            raise InputError(f'--sheet: no sheet is called "{sheet}"; {suggest(sheet, titles)}')
    except InputError:
        raise
    except Exception:  # openpyxl has no error of its own for a damaged file
        raise InputError("not an .xlsx workbook, or a damaged one; save it again as CSV") from None


def _text(sheet: Any) -> TextIO:
    sheet.reset_dimensions()  # some programs declare a wrong size
    text, cells = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > CELL_LIMIT:
            raise InputError(f"has more than the limit of {CELL_LIMIT:,} cells; save it as CSV")
        writer.writerow(map(_cell, row))
    return text


def _cell(value: object) -> object:
    if isinstance(value, float):
        # With no decimal mark, it reads the same whichever one the sheet's text cells use.
        digits, _, exponent = repr(value).partition("e")
        whole, _, fraction = digits.removesuffix(".0").partition(".")
        shift = int(exponent or 0) - len(fraction)
        return f"{(whole + fraction).lstrip('0') or 0}e{shift}" if shift else whole + fraction
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min  # noqa: DTZ901
    if isinstance(value, datetime) and value.year == 1900:  # 24:00 in a column of clock times
        value = value - value.replace(month=1, day=1, hour=0, minute=0, second=0) + timedelta(1)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        # A column filled by adding 1/24 drifts by milliseconds.
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    return value
