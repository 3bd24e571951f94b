"""A deadline that the user can bring forward."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpcd_models.problem import Deadline

CTRL_C = "Ctrl-C keeps the best so far"


@contextmanager
def interruptible(end: float) -> Iterator[Deadline]:
    """`end` is by the monotonic clock. A second Ctrl-C does what it usually does."""

    def stop(*_: object) -> None:
        nonlocal end
        end = time.monotonic()
        signal.signal(signal.SIGINT, usual)

    usual = signal.signal(signal.SIGINT, stop)
    try:
        yield lambda: end - time.monotonic()
    finally:
        signal.signal(signal.SIGINT, usual)
