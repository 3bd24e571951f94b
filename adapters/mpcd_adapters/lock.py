"""One daemon for each site."""

import errno
import hashlib
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from mpcd_models.errors import InputError


@contextmanager
def sole_daemon(site: str, endpoint: str) -> Iterator[None]:
    """Holds a name that the kernel frees however the process ends.

    A lock file would not do: a copy of the site file, or a run beside systemd's, has other folders.
    """
    digest = hashlib.sha256(f"{site}\n{endpoint}".encode()).hexdigest()
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as name:
        try:
            name.bind(f"\0mpcd-{digest}")
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            raise InputError(f'mpcd is running already for "{site}"; stop that one first') from None
        yield
