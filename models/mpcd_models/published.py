"""A series that somebody else publishes, such as spot prices. It may have gaps."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpcd_models.profile import HOUR_S, Floats, Ints

LONGEST_HOLD_S = 2 * HOUR_S
"""A value may hold so long, to bridge the hour that a table lacks when the clocks go back."""


@dataclass(frozen=True)
class Published:
    """`values[i]` holds from `from_s[i]` until `until_s[i]`, in rising seconds since 1970."""

    from_s: Ints
    until_s: Ints
    values: Floats
    notes: tuple[str, ...] = ()
    """How its source was read."""

    @classmethod
    def of_samples(cls, times_s: Ints, values: Floats) -> Self:
        """Each value holds until the next. The last before a gap lasts as long as the one
        before."""
        apart_s = np.diff(times_s, append=2**62)
        close = apart_s <= LONGEST_HOLD_S
        before_s = np.r_[HOUR_S, np.minimum(apart_s, HOUR_S)][:-1]
        until_s, good = times_s + np.where(close, apart_s, before_s), ~np.isnan(values)
        return cls(times_s[good], until_s[good], values[good])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def edges_s(self) -> Ints:
        return np.union1d(self.from_s, self.until_s)

    def at(self, seconds: Ints | int) -> Floats:
        """NaN where nothing is published."""
        row = np.searchsorted(self.until_s, seconds, side="right")
        begun = np.r_[self.from_s, 2**62][row] <= seconds
        return np.where(begun, np.r_[self.values, np.nan][row], np.nan)

    def between(self, from_s: int, until_s: int) -> "Published":
        begins_s, ends_s = np.maximum(self.from_s, from_s), np.minimum(self.until_s, until_s)
        kept = begins_s < ends_s
        return Published(begins_s[kept], ends_s[kept], self.values[kept])

    def first_gap_s(self, from_s: int, until_s: int) -> int | None:
        seconds = np.r_[from_s, self.between(from_s, until_s).until_s]
        gaps_s = seconds[np.isnan(self.at(seconds)) & (seconds < until_s)]
        return int(gaps_s[0]) if len(gaps_s) else None

    def updated(self, newer: "Published") -> "Published":
        edges_s = np.union1d(self.edges_s, newer.edges_s)
        old, new = self.at(edges_s[:-1]), newer.at(edges_s[:-1])
        return replace(_known(edges_s, np.where(np.isnan(new), old, new)), notes=newer.notes)

    def news_to(self, older: "Published") -> "Published":
        """What `older` lacks, or has otherwise."""
        edges_s = np.union1d(self.edges_s, older.edges_s)
        old, new = older.at(edges_s[:-1]), self.at(edges_s[:-1])
        return _known(edges_s, np.where(new == old, np.nan, new))


def _known(edges_s: Ints, values: Floats) -> Published:
    good = ~np.isnan(values)
    return Published(edges_s[:-1][good], edges_s[1:][good], values[good])


NOTHING = Published(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
