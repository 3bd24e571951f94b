"""A rate from a counter of m3 or kWh, which may count coarsely, roll over or be reset."""

import math
from collections import deque

from mpcd_models.profile import HOUR_S

SAMPLES = 10
"""A rate is a mean over so many, since the time of each count is known only to a sample."""
FIRST_INTERVAL_S = 1200
"""The time that is presumed between two counts, until some have been seen."""


class Totaliser:
    """Rates are measured from one change of the count to another, so a coarse count is no noise.

    Nor does a jump count: the first change after a fall only marks a beginning.
    """

    def __init__(self, sample_s: float) -> None:
        self._sample_s, self._span_s = sample_s, SAMPLES * sample_s
        self._changes: deque[tuple[float, float]] = deque()
        self._total, self._still_s = math.nan, math.nan
        self._interval_s: float = FIRST_INTERVAL_S

    def restart(self) -> None:
        """The rate has changed, or a reading is lacking."""
        self._changes.clear()
        self._total = math.nan

    def per_hour(self, now_s: float, total: float) -> float | None:
        """None while too little has been counted to tell."""
        changes = self._changes
        if not total >= self._total:
            changes.clear()
            self._still_s = now_s
        elif total > self._total:
            if changes:
                # The readings just before and after a write are no measure of its pace.
                self._interval_s = max(now_s - changes[-1][0], self._sample_s)
            changes.append((now_s, total))
            self._still_s = now_s
        self._total = total
        while len(changes) > 2 and changes[-1][0] - changes[1][0] >= self._span_s:
            changes.popleft()
        still_s = now_s - self._still_s
        if still_s > max(self._span_s, 3 * self._interval_s):
            return 0.0
        if not changes or still_s > 2 * self._interval_s + self._sample_s:
            return None
        (first_s, first), (last_s, last) = changes[0], changes[-1]
        settled = last_s - first_s >= self._span_s
        return (last - first) / (last_s - first_s) * HOUR_S if settled else None
