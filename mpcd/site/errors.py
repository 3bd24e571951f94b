"""Naming the key of the site file that is at fault, for what shows only when it is used."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpcd_models.errors import InputError, TryAgain


@contextmanager
def errors_at(path: Path, key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {key}: {error}") from None


@contextmanager
def address_errors_at(path: Path, key: str) -> Iterator[None]:
    """Around the start of a server."""
    try:
        yield
    except OSError as error:
        mend = "is mpcd running already? If not, choose another address"
        passing = error.errno in (errno.EADDRINUSE, errno.EADDRNOTAVAIL)
        kind = TryAgain if passing else InputError
        raise kind(f"{path}: {key}: {error.strerror}; {mend}") from None
