"""The partial schedules of a beam search, and which of them to follow."""

from dataclasses import dataclass, fields

import numpy as np

from mpcd_models.profile import Bools, Floats, Ints

CELLS, STRATA = 50, 15
"""Schedules whose volumes agree to one cell of each band are alike. The beam is shared evenly
among strata of the water in store, since the cheapest schedules are those about to run dry."""
FINE_CELLS = 1000
"""The same where the score is trusted, which needs no strata."""


@dataclass
class Beam:
    """One row for each partial schedule; `running`, `first` and `starts` are by kind of pump."""

    cost: Floats
    volume_m3: Floats
    running: Ints
    first: Ints
    starts: Ints
    peaks_kw: Floats
    sums: Floats

    def take(self, rows: Ints) -> "Beam":
        return Beam(*(getattr(self, field.name)[rows] for field in fields(self)))

    def spread(
        self, score: Floats, doomed: Bools, fill: Floats, counted: Bools, informed: bool
    ) -> Ints:
        """Unlike rows, in an order that takes the best of each stratum in turn.

        `fill` is the volumes as shares of their bands, and `counted` the kinds whose starts matter.
        """
        order = np.argsort(score, kind="stable")
        running, first, starts = (
            part[order][:, counted] for part in (self.running, self.first, self.starts)
        )
        cells = np.floor(fill[order] * (FINE_CELLS if informed else CELLS))
        own = np.arange(len(order))
        best = _first_alike(np.hstack([cells, running, first]))
        # A dearer schedule in the same cell is worth keeping only for the starts that it has left.
        thrifty = (starts < starts[best]).any(axis=1) | (best == own)
        unlike = thrifty & (_first_alike(np.column_stack([best, starts])) == own)
        order = order[unlike]
        layer = np.zeros(len(order)) if informed else np.floor(fill[order].mean(axis=1) * STRATA)
        stratum = _first_alike(np.column_stack([starts[unlike].sum(axis=1), layer]))
        by_stratum, place = np.argsort(stratum, kind="stable"), np.empty(len(order))
        place[by_stratum] = np.arange(len(order)) - np.searchsorted(
            stratum[by_stratum], stratum[by_stratum]
        )
        return np.asarray(order[np.lexsort((place, doomed[order]))])


def _first_alike(rows: Floats | Ints) -> Ints:
    """For each row, the first that equals it."""
    order = np.lexsort(rows.T)
    begins = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    firsts: Ints = np.empty_like(order)
    firsts[order] = order[begins][np.cumsum(begins) - 1]
    return firsts
