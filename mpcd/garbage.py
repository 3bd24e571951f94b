"""Python's garbage collector, set for a process that builds large models."""

import atexit
import gc

YOUNG_OBJECTS = 50_000
"""Between collections. At Python's 700 they take a sixth of a short command's time."""


def collect_less_often() -> None:
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # what is left at the end need not be searched for cycles
