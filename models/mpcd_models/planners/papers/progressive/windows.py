"""Fixing a model's integers window by window, while those further on stay continuous."""

from collections.abc import Sequence
from math import ceil

import pyomo.core as pyo

from mpcd_models.formulation.highs import Expression, Solution, Solver
from mpcd_models.problem import Deadline

WINDOW, STRIDE = 12, 8
"""So many steps are integer in one solve, and the first so many are then fixed."""
NODES = 200
"""For one window, unless an iteration limit says otherwise."""


class Windows:
    def __init__(self, solver: Solver, by_step: Sequence[Sequence[Expression]]) -> None:
        """`by_step` are relaxed now, to be made whole later. Other integers stay as they are."""
        self._solver, self._by_step = solver, by_step
        for variable in self._of(0, len(by_step)):
            variable.bounds, variable.domain = variable.bounds, pyo.Reals

    def fix_all(self, deadline: Deadline, gap: float, iterations: int | None) -> Solution | None:
        """After a first solve. None, with the latest solution loaded, if a window finds nothing.

        `gap` is absolute and for all windows together.
        """
        steps, solution = len(self._by_step), None
        windows = max(ceil((steps - WINDOW) / STRIDE), 0) + 1
        for i in range(windows):
            first = i * STRIDE
            window = self._of(first, first + WINDOW)
            for variable in window:
                variable.domain = pyo.Integers
            self._solver.update(window)
            # A window that the clock stopped would not repeat.
            share = 1 if iterations else min(2 / (windows - i + 1.5), 0.8)
            for seconds in (deadline() * share, deadline() * (1 - share) / 2):
                if solution := self._solver.solve(
                    seconds, gap=gap / windows, nodes=iterations or NODES
                ):
                    break
            else:
                return None
            for variable in (fixed := self._of(first, first + STRIDE)):
                variable.bounds = round(variable.value), round(variable.value)
            self._solver.update(fixed)
        return solution

    def _of(self, first: int, last: int) -> list[Expression]:
        return [variable for step in self._by_step[first:last] for variable in step]
