"""Series that were sampled each in its own time, brought onto common times."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from mpcd_adapters.tables.samples import VALUE_LIMIT
from mpcd_adapters.tables.series import ms_of
from mpcd_models.errors import InputError
from mpcd_models.profile import Bools, Floats, Ints

MINUTE_MS, WEEK_MS = 60_000, 7 * 86_400_000
JITTER = 0.1
"""How far a poll may be off its time, as a share of the time between polls."""


def polled_ms(ms: Ints) -> int | None:
    """The time between samples, or None for a series that is reported when it changes."""
    if len(steps := np.diff(ms)) < 2:
        return None
    usual = int(np.median(steps))
    return usual if (np.abs(steps - usual) <= JITTER * usual).mean() > 0.7 else None


class Timeline:
    """The common times `ms`, with gaps of up to a week filled in at the usual spacing.

    Records that are polled at even intervals are `regular`, and keep their times. Any others are
    put on whole minutes.
    """

    def __init__(self, series: "Collection[pd.Series[float]]", max_gap_s: float) -> None:
        self._max_gap_ms = max_gap_s * 1000
        self._polls = ms_of(max(series, key=len))
        # The tags of one poll may be stamped a moment apart.
        self._snap_ms = min(JITTER * (polled_ms(self._polls) or 0), MINUTE_MS / 2)
        sampled = self._polls
        for ms in map(self._times, series):
            sampled = sampled if np.array_equal(ms, sampled) else np.union1d(sampled, ms)
        if len(sampled) < 2:
            raise InputError("has records of one time only")
        steps = np.diff(sampled)
        step = int(np.sort(steps)[(len(steps) - 1) // 2])
        counts = np.maximum(np.rint(steps / step), 1).astype(int)
        odd = (np.abs(steps - counts * step) > JITTER * step).sum()
        common = all(len(one) > 0.9 * len(sampled) for one in series)
        self.regular = odd <= (max(2, 0.02 * len(steps)) if common and len(steps) > 9 else 0)
        self.sampled = sampled
        if not self.regular:
            step, sampled = MINUTE_MS, np.unique(-(-sampled // MINUTE_MS)) * MINUTE_MS
            counts = np.diff(sampled) // step
        counts = np.append(np.where(counts * step > WEEK_MS, 1, counts), 1)
        if counts.sum() * len(series) > VALUE_LIMIT:
            raise InputError(f"passes the limit of {VALUE_LIMIT:,} values at common times")
        nth = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self.ms: Ints = np.repeat(sampled, counts) + nth * step

    def _times(self, series: "pd.Series[float]") -> Ints:
        """A series' times, each moved onto the poll that it belongs to."""
        ms = ms_of(series)
        if not self._snap_ms or np.array_equal(ms, self._polls):
            return ms
        after = np.searchsorted(self._polls, ms - self._snap_ms).clip(max=len(self._polls) - 1)
        return np.where(np.abs(self._polls[after] - ms) <= self._snap_ms, self._polls[after], ms)

    def _reach_ms(self, ms: Ints) -> float:
        """The longest gap that is bridged in a series with these times."""
        return max(self._max_gap_ms, 1.5 * (polled_ms(ms) or 0))

    def latest(self, series: "pd.Series[float]", at_ms: Ints) -> tuple[Floats, Ints]:
        """The last sample at or before each time, good or bad, and its age."""
        ms = self._times(series)
        last = np.searchsorted(ms, at_ms, "right") - 1
        return np.where(last >= 0, series.to_numpy()[last], np.nan), at_ms - ms[last]

    def as_sampled(self, series: "pd.Series[float]") -> Floats:
        """Each sample at the first time that is not before it, and NaN at the other times."""
        values, age_ms = self.latest(series, self.ms)
        return np.where(age_ms < np.diff(self.ms, prepend=self.ms[0] - MINUTE_MS), values, np.nan)

    def held(self, series: "pd.Series[float]", polled: bool) -> tuple[Floats, Ints, Bools]:
        """Values, their ages, and where a series that is polled has been silent for too long."""
        values, age_ms = self.latest(series, self.ms)
        limit_ms = self._reach_ms(ms_of(series)) if polled else np.inf
        return values, age_ms, age_ms >= limit_ms

    def interpolated(self, series: "pd.Series[float]") -> tuple[Floats, Bools]:
        """Values, and which of them lie between samples."""
        if (good := series.dropna()).empty:
            return np.full(len(self.ms), np.nan), np.zeros(len(self.ms), bool)
        ms = self._times(good)
        before, after = np.searchsorted(ms, self.ms, "right") - 1, np.searchsorted(ms, self.ms)
        inside = (before >= 0) & (after < len(ms))
        gap_ms = ms[after.clip(max=len(ms) - 1)] - ms[before]
        known = inside & (gap_ms <= self._reach_ms(ms_of(series)))
        return np.where(known, np.interp(self.ms, ms, good), np.nan), known & (gap_ms > 0)
