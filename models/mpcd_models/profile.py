"""Quantities that change in steps over time, such as demand and price."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

HOUR_S = 3600
DAY_S = 24 * HOUR_S


@dataclass(frozen=True)
class Profile:
    """`values[i, c]` holds for column `c` from `edges_s[i]` until `edges_s[i + 1]`."""

    edges_s: Ints
    values: Floats

    @classmethod
    def of_changes(cls, edges_s: Ints, values: Floats) -> "Profile":
        """A profile that keeps only the edges at which something changes."""
        rows = changed_rows(values)
        return cls(np.r_[edges_s[rows], edges_s[-1]], values[rows].astype(float))

    @classmethod
    def window(cls, from_s: int, until_s: int, inside: float, outside: float) -> "Profile":
        """One column that is `inside` between the two seconds, and `outside` at all other times."""
        edges_s = np.array([min(from_s, 0) - 1, from_s, until_s, until_s + 1])
        return cls(edges_s, np.c_[[outside, inside, outside]])

    @classmethod
    def constant(cls, value: float) -> "Profile":
        return cls(np.array([0, 1]), np.full((1, 1), value))

    @property
    def changes_s(self) -> Ints:
        return np.asarray(self.edges_s[changed_rows(self.values)[1:]])

    def at(self, seconds: Ints | Floats | float) -> Floats:
        """The values in force; the first and last rows extend beyond the edges."""
        inner_s = self.edges_s[1 : len(self.values)]
        return np.asarray(self.values[inner_s.searchsorted(seconds, side="right")])

    def plus(self, other: "Profile", factor: float = 1.0) -> "Profile":
        """The sum with `factor` times another profile, over this one's span."""
        edges_s = np.union1d(self.edges_s, other.edges_s.clip(*self.edges_s[[0, -1]]))
        return Profile(edges_s, self.at(edges_s[:-1]) + factor * other.at(edges_s[:-1]))

    def least_over(self, edges_s: Ints) -> Floats:
        """The least value between each two of `edges_s`."""
        pieces_s = np.union1d(edges_s, self.edges_s.clip(edges_s[0], edges_s[-1]))[:-1]
        return np.minimum.reduceat(self.at(pieces_s), np.searchsorted(pieces_s, edges_s[:-1]))

    def mean_over(self, edges_s: Ints) -> Floats:
        """The time-weighted mean between each two of `edges_s`."""
        inside = self.edges_s[(self.edges_s > edges_s[0]) & (self.edges_s < edges_s[-1])]
        pieces = np.union1d(edges_s, inside)
        amounts = self.at(pieces[:-1]) * np.diff(pieces)[:, None]
        totals = np.add.reduceat(amounts, np.searchsorted(pieces, edges_s[:-1]))
        return np.asarray(totals / np.diff(edges_s)[:, None])


def during(from_s: int, until_s: int, edges_s: Ints) -> Bools:
    """By interval, whether any of it lies between the two seconds."""
    return np.asarray(np.maximum(edges_s[:-1], from_s) < np.minimum(edges_s[1:], until_s))


def changed_rows(values: Floats | Ints) -> Ints:
    """Indexes of the first row and of every row that differs from the one before."""
    return np.flatnonzero(np.r_[True, (values[1:] != values[:-1]).any(axis=1)])
