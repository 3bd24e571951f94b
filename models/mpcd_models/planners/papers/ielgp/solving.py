"""A `Programme` in which some variables are whole numbers, and how it is solved."""

import numpy as np
from numpy.typing import ArrayLike

from mpcd_models.formulation.direct import TYPICAL_OBJECTIVE, best_values, loaded
from mpcd_models.formulation.kept import Programme
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints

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
"""Up to this many integer variables are always solved by branching."""
WHOLE = 1e-5
"""A value this near to an integer counts as that integer."""


class MixedProgramme(Programme):
    def __init__(self) -> None:
        super().__init__()
        self._whole, self._guess = np.zeros(0, dtype=int), np.zeros(0)

    def add_whole(self, name: str, guess: Floats, most: ArrayLike) -> Ints:
        """Integer variables without a cost. Branching starts from `guess`."""
        numbers = self.add(name, np.zeros(guess.shape), most=most)
        self._whole = np.r_[self._whole, numbers.ravel()]
        self._guess = np.r_[self._guess, guess.ravel().round()]
        return numbers

    def optimum(
        self, typical_cost: float, branch: bool, left: Deadline, patience: float
    ) -> Floats | None:
        """The variables' values; None if none were found in time.

        Branching may take the share `patience` of the time that is left. Without `branch`, more
        than `FEW` integers are rounded instead: the surest third first, with the rest solved again
        each time. The paper branches on its drives over a whole week, which doubles its time.
        """
        highs, whole, values = loaded(self, typical_cost, **BRANCHING), self._whole, None
        if branch or 0 < len(whole) <= FEW:
            highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
            highs.setSolution(len(whole), whole, self._guess)
            return best_values(highs, patience * left())
        while (latest := best_values(highs, left())) is not None:
            values = latest
            off = np.abs(values[whole] - values[whole].round())
            if not (doubts := off[off > WHOLE]).size:
                break
            surest = whole[(off > WHOLE) & (off <= np.quantile(doubts, 1 / 3))]
            highs.changeColsBounds(len(surest), surest, *[values[surest].round()] * 2)
        return values
