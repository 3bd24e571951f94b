"""Python and NumPy, set for mpcd's work."""

import atexit
import gc
import os

YOUNG_OBJECTS = 50_000
"""Between collections of garbage. Python's 700 suit programs that build no large models."""


def tune_process() -> None:
    """The limit on threads holds where NumPy is imported later, and in child processes."""
    # The matrices are small, and idle threads spin on the core that the planner needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # what is left at the end need not be searched for cycles
