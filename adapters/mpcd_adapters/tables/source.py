"""A file of any kind as delimited text that can be read more than once."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TextIO

from mpcd_adapters.files import MB, as_text, read_bytes
from mpcd_models.errors import InputError

LIMIT_MB = 2000
PIPE_LIMIT_MB = 200


@dataclass(frozen=True)
class Download:
    """In place of a file."""

    name: str
    body: bytes

    def __str__(self) -> str:
        return self.name


@contextmanager
def open_sheets(path: Path | Download, sheet: str | None) -> Iterator[dict[str, TextIO]]:
    """A text file is one sheet without a name."""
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
        if start == b"PK\x03\x04":
            from mpcd_adapters.tables.workbook import sheets_as_text  # slow to import

            yield sheets_as_text(file, sheet)
        else:
            yield {"": stack.enter_context(as_text(file))}
