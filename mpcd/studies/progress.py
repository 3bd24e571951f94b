"""A deadline that the user can bring forward."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpcd_models.problem import Deadline


@contextmanager
def interruptible(end: float, news: str | None) -> Iterator[Deadline]:
    """`end` is by the monotonic clock. A second Ctrl-C does what it usually does.

    `news` is printed only once Ctrl-C is caught, since it invites one.
    """

    def stop(*_: object) -> None:
        nonlocal end
        end = time.monotonic()
        signal.signal(signal.SIGINT, usual)

    usual = signal.signal(signal.SIGINT, stop)
    try:
        if news:
            print(f"{news}; Ctrl-C keeps the best so far.", file=sys.stderr)
        yield lambda: end - time.monotonic()
    finally:
        signal.signal(signal.SIGINT, usual)
