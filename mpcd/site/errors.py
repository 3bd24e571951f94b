"""Naming the key of the site file that is at fault, for what shows only when it is used."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpcd.site.site import Site
from mpcd_models.errors import InputError


@contextmanager
def blame(site: Site, key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{site.path}: {key}: {error}") from None


@contextmanager
def blame_address(site: Site, key: str) -> Iterator[None]:
    """Around the start of a server."""
    try:
        yield
    except OSError as error:
        mend = "is mpcd running already? If not, choose another address"
        raise InputError(f"{site.path}: {key}: {error.strerror}; {mend}") from None
