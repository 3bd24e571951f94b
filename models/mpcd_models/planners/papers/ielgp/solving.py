"""A `Matrix` in which some columns are whole numbers, and some may be negative."""

from typing import Any

import highspy
import numpy as np

from mpcd_models.formulation.matrix import Matrix, simplex, solved
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints

TYPICAL_OBJECTIVE = 1000.0
"""Costs are scaled to this, which suits the solver's tolerances in any currency."""
BRANCHING = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.002 * TYPICAL_OBJECTIVE,
    # A count and not a time, so that a plan repeats.
    "mip_max_nodes": 50,
    # In so few nodes, restarts and strong branching do not repay their time.
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
FEW = 200
"""So many whole numbers are branched on in any case."""
WHOLE = 1e-5


class MixedMatrix(Matrix):
    def __init__(self) -> None:
        super().__init__()
        self._free = self._whole = np.zeros(0, dtype=int)
        self._guess = np.zeros(0)

    def free_columns(self, shape: tuple[int, ...]) -> Ints:
        """Of either sign, at no cost."""
        columns = self.columns(np.zeros(shape))
        self._free = np.r_[self._free, columns.ravel()]
        return columns

    def whole_columns(self, guess: Floats, most: Floats | Ints | float) -> Ints:
        """At no cost. Branching starts from `guess`."""
        columns = self.columns(np.zeros(guess.shape), most)
        self._whole = np.r_[self._whole, columns.ravel()]
        self._guess = np.r_[self._guess, guess.ravel().round()]
        return columns

    def optimum(
        self, typical_cost: float, branch: bool, left: Deadline, patience: float
    ) -> Floats | None:
        """The columns' values; None if none were found in time.

        Without `branch`, many whole numbers are rounded instead. Branching may take the share
        `patience` of the time that is left.
        """
        entries, cost, bounds, rows = self.arrays
        bounds[0, self._free] = -np.inf
        highs = simplex(entries, cost * TYPICAL_OBJECTIVE / typical_cost, bounds, rows, **BRANCHING)
        if branch or 0 < len(self._whole) <= FEW:
            return self._branched(highs, patience * left())
        return self._rounded(highs, left)

    def _branched(self, highs: Any, seconds: float) -> Floats | None:
        whole = self._whole
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
        highs.setSolution(len(whole), whole, self._guess)
        return _values(highs, seconds)

    def _rounded(self, highs: Any, left: Deadline) -> Floats | None:
        """The surest third first, with the rest solved again each time.

        The paper branches on its drives over a whole week, which doubles its time.
        """
        values = None
        while (latest := _values(highs, left())) is not None:
            values = latest
            off = np.abs(values[self._whole] - values[self._whole].round())
            if not (doubts := off[off > WHOLE]).size:
                break
            surest = self._whole[(off > WHOLE) & (off <= np.quantile(doubts, 1 / 3))]
            highs.changeColsBounds(len(surest), surest, *[values[surest].round()] * 2)
        return values


def _values(highs: Any, seconds: float) -> Floats | None:
    """The best found, which need not be proved the optimum."""
    if seconds <= 0:
        return None
    solved(highs, lambda: seconds)
    found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if found else None
