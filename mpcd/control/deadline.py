"""A planner's deadline, by the monotonic clock."""

import time

from mpcd_models.problem import Deadline


def in_seconds(seconds: float) -> Deadline:
    end = time.monotonic() + seconds
    return lambda: end - time.monotonic()
