"""Fixing a model's integers window by window, while those further on stay continuous."""

from collections.abc import Iterable, Sequence
from math import ceil

import pyomo.core as pyo

from mpcd_models.planners.highs import Expression, Solution, Solver
from mpcd_models.problem import Deadline

WINDOW, STRIDE = 12, 8
"""So many steps are integer in one solve, and the first so many are then fixed."""
NODES = 200
"""For one window, unless an iteration limit says otherwise."""


class Windows(Solver):
    def __init__(self, model: pyo.ConcreteModel, by_step: Sequence[Sequence[Expression]]) -> None:
        """`by_step` are the variables to be made whole. Any other integers stay as they are."""
        super().__init__(model)
        self._by_step = by_step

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
            self.update(window)
            # A window that the clock stopped would not repeat.
            share = 1 if iterations else min(2 / (windows - i + 1.5), 0.8)
            for seconds in (deadline() * share, deadline() * (1 - share) / 2):
                if solution := self.solve(seconds, gap=gap / windows, nodes=iterations or NODES):
                    break
            else:
                return None
            for variable in (fixed := self._of(first, first + STRIDE)):
                variable.bounds = round(variable.value), round(variable.value)
            self.update(fixed)
        return solution

    def _of(self, first: int, last: int) -> list[Expression]:
        return [variable for step in self._by_step[first:last] for variable in step]


def relax(variables: Iterable[Expression]) -> None:
    """Within the bounds that they have."""
    for variable in variables:
        variable.bounds, variable.domain = variable.bounds, pyo.Reals
