"""What is left to spend: seconds, or under an iteration limit the moves that stand for them."""

import numpy as np

from mpcd_models.problem import Deadline, Effort

MOVES_PER_ITERATION = 1000


class Pace:
    def __init__(self, effort: Effort, deadline: Deadline) -> None:
        self._iterations, self.deadline = effort.iterations, deadline
        self.random = np.random.default_rng(effort.seed)
        self.moves = 0

    def left(self) -> float:
        seconds = self.deadline()
        if self._iterations is None or seconds <= 0:
            return max(seconds, 0.0)
        return max(self._iterations - self.moves / MOVES_PER_ITERATION, 0.0)

    def after(self, share: float, until: float = 0.0) -> float:
        """What will be left once this share of the way to `until` is spent."""
        return until + max(self.left() - until, 0) * (1 - share)
