"""A programme put together from arrays, for LPs that are too many to go through Pyomo."""

from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import Constraint, PeakLimit, Quantity


class _Packed(NamedTuple):
    """Compressed columns, under SciPy's names."""

    data: Floats
    indices: Ints
    indptr: Ints
    shape: tuple[int, int]


class Matrix:
    """Columns and rows are added in blocks of any shape, and known by arrays of their numbers."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[list[Any]] = []
        self._width = self._height = 0

    def columns(self, cost: ArrayLike, most: ArrayLike = np.inf) -> Ints:
        """From 0 to `most`."""
        block = np.array(np.broadcast_arrays(cost, most), dtype=float)
        self._columns.append(block.reshape(2, -1))
        columns = np.arange(self._width, self._width + block[0].size)
        self._width += len(columns)
        return columns.reshape(block[0].shape)

    def rows(self, least: ArrayLike, most: ArrayLike, penalty: float | None = None) -> Ints:
        """With a `penalty` for each unit outside, they are soft."""
        block = np.array(np.broadcast_arrays(least, most), dtype=float)
        self._rows.append(block.reshape(2, -1))
        self._height += block[0].size
        rows = np.arange(self._height - block[0].size, self._height).reshape(block[0].shape)
        for sign, limit in zip((1, -1), block, strict=True):
            if penalty and (soft := rows[np.isfinite(limit)]).size:
                self.add(soft, self.columns(np.full(soft.shape, penalty)), sign)
        return rows

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """The three are broadcast together. Entries in one place add up."""
        self._entries.append([a.ravel() for a in np.broadcast_arrays(rows, columns, values)])

    def add_constraint(
        self, constraint: Constraint, price: float, parts: Callable[[Quantity], tuple[Ints, Floats]]
    ) -> Ints:
        """Returns the columns of its excess. A quantity is its `parts`: [step, part], by weight."""
        rows, limit = self.rows(-np.inf, constraint.most), constraint.limit
        for quantity, steps, weights in constraint.terms:
            (r, e), (columns, amounts) = np.nonzero(weights), parts(quantity)
            self.add(rows[r, None], columns[steps[r, e]], np.outer(weights[r, e], amounts))
        scale = constraint.scale[: 1 if isinstance(limit, PeakLimit) else None]
        excess = self.columns(price * scale)
        self.add(rows, excess, -1)
        return excess

    @property
    def arrays(self) -> tuple[_Packed, Floats, Floats, Floats]:
        """The sparse matrix, the costs, and the [least, most] of the columns and of the rows."""
        cost, most = np.hstack(self._columns)
        return self._packed(), cost, np.array([0 * cost, most]), np.hstack(self._rows)

    def _packed(self) -> _Packed:
        rows, columns, values = (np.concatenate(a) for a in zip(*self._entries, strict=True))
        places, which = np.unique(columns.astype(int) * self._height + rows, return_inverse=True)
        sums = np.bincount(which, values).astype(float)
        columns, rows = np.divmod(places[sums != 0].astype(int), self._height or 1)
        firsts = np.searchsorted(columns, np.arange(self._width + 1))
        return _Packed(sums[sums != 0], rows, firsts, (self._height, self._width))


def simplex(matrix: Any, cost: Floats, columns: Floats, rows: Floats, **options: Any) -> Any:
    """HiGHS, holding what `Matrix.arrays` describes."""
    lp: Any = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = cost
    lp.col_lower_, lp.col_upper_ = columns
    lp.row_lower_, lp.row_upper_ = rows
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(option, value)
    highs.passModel(lp)
    return highs


def solved(highs: Any, deadline: Deadline) -> float | None:
    """The optimum, or None if time ran out. Each call starts from where the last one ended."""
    if (seconds := deadline()) <= 0:
        return None
    # HiGHS counts the time of all solves together.
    highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return float(highs.getObjectiveValue())
