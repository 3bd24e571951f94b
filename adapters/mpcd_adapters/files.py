"""Reading and writing users' files, with errors that name the file."""

import codecs
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, TextIO

from mpcd_models.errors import InputError

MB = 1_000_000
_WIDE_ENCODINGS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"([^\0]\0){2}": "utf-16-le",
    rb"(\0[^\0]){2}": "utf-16-be",
}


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
    """UTF-8, -16 or -32. Bytes that are none of these are in the Western Windows code page."""
    file.seek(0)
    start = file.read(4)
    file.seek(0)
    for mark, encoding in _WIDE_ENCODINGS.items():
        if re.match(mark, start):
            return io.TextIOWrapper(file, encoding, errors="replace")
    return io.TextIOWrapper(file, "utf-8-sig", errors="mpcd-western")


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("mpcd-western", _western)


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
    """For a site file, which holds a person's work."""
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
