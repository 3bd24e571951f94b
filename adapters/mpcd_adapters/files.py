"""Reading and writing users' files, with errors that name the file."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from charset_normalizer import from_bytes

from mpcd_models.errors import InputError

MB = 1_000_000
_ENCODINGS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "latin_1": 2}
_ENCODINGS |= {"utf_16_le": 3, "utf_16_be": 3}
"""With their ranks where several fit. Unranked, a "€" in UTF-8 is often taken for cp1252."""


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Begin the message of an `InputError` with the file, row or column that it is about."""
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{subject}: ").replace("\n", " ")  # as in a quoted cell
        raise InputError(f"{subject}: {cause}") from None


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit_mb * MB + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > limit_mb * MB:
        raise InputError(f"{path}: larger than the limit of {limit_mb} MB")
    return data


def read_text(path: Path, limit_mb: int) -> str:
    text = as_text(io.BytesIO(read_bytes(path, limit_mb))).read()
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8 text")
    return text


def as_text(file: BinaryIO) -> TextIO:
    """A file in UTF-8, -16, -32 or Windows Western, as a stream of text."""
    fits = from_bytes(_sample(file), cp_isolation=list(_ENCODINGS), threshold=3)
    encoding = min((fit.encoding for fit in fits), key=_ENCODINGS.__getitem__, default="utf_8")
    file.seek(0)
    return io.TextIOWrapper(file, encoding.replace("utf_8", "utf_8_sig"), errors="replace")


def _sample(file: BinaryIO) -> bytes:
    """The first MB that is not plain ASCII, in whole characters. The file may not fit in memory."""
    file.seek(0)
    block = next((b for b in iter(lambda: file.read(MB), b"") if not b.isascii() or 0 in b), b"")
    while not block[-1:].isascii() and (more := file.read(4)):
        block += more
    return block


def check_writable(*paths: Path | None) -> None:
    """Refuse an output path before the work that would be lost with it."""
    for path in filter(None, paths):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")


def check_apart(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output that would take the place of an input, or of another output."""
    taken = {path.resolve(): "an input of this command" for path in inputs if path}
    for path in filter(None, outputs):
        if what := taken.get(path.resolve()):
            raise InputError(f"{path}: is {what} and would be overwritten; write to another file")
        if not path.is_char_device():  # such as /dev/null
            taken[path.resolve()] = "named twice"


def check_new(path: Path) -> None:
    """Refuse to overwrite a site file, which holds a person's work."""
    check_writable(path)
    if path.exists():
        raise InputError(f"{path}: exists already; choose another name with --out")


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes) -> None:
    try:
        path.write_bytes(data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
