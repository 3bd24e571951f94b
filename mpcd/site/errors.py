"""Naming the file, key or flag that is at fault in an error."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpcd_models.errors import InputError, TryAgain


@contextmanager
def errors_at(*place: Path | str) -> Iterator[None]:
    """Begins the message of any `InputError` with its place, such as a file and a key in it."""
    try:
        yield
    except InputError as error:
        raise InputError(": ".join(map(str, (*place, error)))) from None


@contextmanager
def address_errors_at(path: Path, key: str) -> Iterator[None]:
    """Names the key whose address a server cannot listen on."""
    try:
        yield
    except OSError as error:
        mend = "is mpcd running already? If not, choose another address"
        passing = error.errno in (errno.EADDRINUSE, errno.EADDRNOTAVAIL)
        kind = TryAgain if passing else InputError
        raise kind(f"{path}: {key}: {error.strerror}; {mend}") from None
