"""A programme put together from arrays, where building it through Pyomo would take too long.

Small ones do without SciPy: beside Pyomo, which then loads much of it, it takes a second to import.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import Constraint, PeakLimit, Quantity

LARGE = 8000
"""Columns, from which the interior-point method is the faster."""
PRECISION = 1e-6
"""Of an optimum, as a share of it."""
MOST_ITERATIONS, FEWEST_ITERATIONS = 150, 10
TRIAL_COLUMNS = 100_000
"""With so many, a first iteration may take a second; with twice as many, four."""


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
        self._soft: list[Ints] = []
        self._width = self._height = 0
        self.values: Floats = np.zeros(0)
        """By column, from the last solve that ended in time."""
        self.duals: Floats = np.zeros(0)
        """By row, where that was by the simplex method."""

    def columns(self, cost: ArrayLike, most: ArrayLike = np.inf, soft: bool = False) -> Ints:
        """From 0 to `most`. The cost of `soft` ones is a penalty."""
        block = np.array(np.broadcast_arrays(cost, most), dtype=float)
        self._columns.append(block.reshape(2, -1))
        columns = np.arange(self._width, self._width + block[0].size)
        self._width += len(columns)
        self._soft += [columns] if soft else []
        return columns.reshape(block[0].shape)

    def rows(self, least: ArrayLike, most: ArrayLike, penalty: float | None = None) -> Ints:
        """With a `penalty` for each unit outside, they are soft."""
        block = np.array(np.broadcast_arrays(least, most), dtype=float)
        self._rows.append(block.reshape(2, -1))
        self._height += block[0].size
        rows = np.arange(self._height - block[0].size, self._height).reshape(block[0].shape)
        for sign, limit in zip((1, -1), block, strict=True):
            if penalty and (soft := rows[np.isfinite(limit)]).size:
                self.add(soft, self.columns(np.full(soft.shape, penalty), soft=True), sign)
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
        excess = self.columns(price * scale, soft=limit.priority is not None)
        self.add(rows, excess, -1)
        return excess

    @property
    def penalty(self) -> float:
        soft = np.concatenate(self._soft)
        return float(np.hstack(self._columns)[0, soft] @ self.values[soft])

    def solve(self, deadline: Deadline) -> float | None:
        """The optimum, or None if time ran out."""
        if deadline() <= 0:
            return None
        return (self._interior if self._width >= LARGE else self.solve_by_simplex)(deadline)

    def solve_by_simplex(self, deadline: Deadline, **options: Any) -> float | None:
        highs = simplex(self._packed(), *self._vectors(), **options)
        optimum = solved(highs, deadline)
        if optimum is not None:
            solution = highs.getSolution()
            self.values, self.duals = np.array(solution.col_value), np.array(solution.row_dual)
        return optimum

    def _interior(self, deadline: Deadline) -> float | None:
        """By PIQP, which factorises these chains of steps far faster than HiGHS solves them."""
        whole, cost, (_, most), (low, high) = self.arrays
        used, equal = most > 0, low == high
        if (left_s := deadline()) < (used.sum() / TRIAL_COLUMNS) ** 2:
            return None
        import piqp  # type: ignore[import-untyped]
        from scipy import sparse

        ranged = ~equal & (np.isfinite(low) | np.isfinite(high))
        matrix, solver = whole[:, used].tocsr(), piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = PRECISION
        solver.settings.eps_duality_gap_rel = PRECISION / 10
        # With the default it stalls short of the optimum, since volumes are such large numbers.
        solver.settings.reg_lower_limit = 1e-13
        solver.settings.compute_timings = True
        solver.setup(
            sparse.csc_matrix((used.sum(), used.sum())),
            cost[used],
            sparse.csc_matrix(matrix[equal]),
            low[equal],
            sparse.csc_matrix(matrix[ranged]),
            low[ranged],
            high[ranged],
            np.zeros(used.sum()),
            most[used],
        )
        # It has no time limit, so a trial of two factorisations tells how many there is time for.
        solver.settings.max_iter, set_up_s = 1, deadline()
        solver.solve()
        info = solver.result.info
        # A deadline may be a fixed number of seconds. Then PIQP's own clock is all there is.
        trial_s = (set_up_s - deadline()) or info.solve_time
        left_s = deadline() if deadline() < left_s else left_s - info.run_time
        if (affordable := 2 * left_s / trial_s - 1) < FEWEST_ITERATIONS:
            return None
        solver.settings.max_iter = int(min(affordable, MOST_ITERATIONS))
        if (status := solver.solve()) != piqp.PIQP_SOLVED:
            late = status == piqp.PIQP_MAX_ITER_REACHED and affordable < MOST_ITERATIONS
            return None if late else self.solve_by_simplex(deadline)
        self.values = np.zeros(self._width)
        self.values[used] = np.clip(solver.result.x, 0, most[used])
        return float(solver.result.info.dual_obj)

    @cached_property
    def arrays(self) -> tuple[Any, Floats, Floats, Floats]:
        """The sparse matrix, the costs, and the [least, most] of the columns and of the rows."""
        from scipy import sparse

        packed = self._packed()
        return sparse.csc_array(packed[:3], packed.shape), *self._vectors()

    def _packed(self) -> _Packed:
        rows, columns, values = (np.concatenate(a) for a in zip(*self._entries, strict=True))
        places, which = np.unique(columns.astype(int) * self._height + rows, return_inverse=True)
        sums = np.bincount(which, values).astype(float)
        columns, rows = np.divmod(places[sums != 0].astype(int), self._height or 1)
        firsts = np.searchsorted(columns, np.arange(self._width + 1))
        return _Packed(sums[sums != 0], rows, firsts, (self._height, self._width))

    def _vectors(self) -> tuple[Floats, Floats, Floats]:
        cost, most = np.hstack(self._columns)
        return cost, np.array([np.zeros(self._width), most]), np.hstack(self._rows)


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
