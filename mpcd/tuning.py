"""Settings of the garbage collector, the allocator and NumPy that suit repeated planning."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress

YOUNG_OBJECTS = 50_000
"""New objects between garbage collections. Python's default of 700 slows the building of models."""
KEPT_BYTES = 16_000_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    """Call it before NumPy is imported, or the limit on its threads has no effect."""
    # The matrices are small, and idle threads spin on the core that the planner needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # what is left at the end need not be searched for cycles
    # By default glibc returns each large array to the system, and faults it in again for the next.
    with suppress(OSError, AttributeError):
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, KEPT_BYTES)


def release_memory() -> None:
    """Return free memory to the system, or a process stays as large as its hardest plan made it."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
