"""A price of water that goes by the volume of a day or a month: tiers, and take-or-pay.

cost = the source's first price * drawn + sum over steps of rise * max(drawn - above, 0)
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import Quantity, SumLimit
from mpcd_models.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class WaterContract:
    """Of a period that a plan covers in part, the plan has its share of each step's volume."""

    source: int
    periods_s: Ints
    """The edges of every period that the plan touches, so the first is 0 or less."""
    steps: tuple[tuple[float, float], ...]
    """The m3 in a period above which the price changes, and its rise per m3."""
    owed: float = 0.0
    """In each period, whatever is drawn."""
    counted_s: int = 0
    drawn_m3: float = 0.0
    """In closed loop: the time of the first period that is on record, and what it has drawn."""

    def limits(self, problem: Problem) -> Iterator[SumLimit]:
        """A price that falls is billed, but a linear programme cannot aim at it."""
        return (step for step in self._steps(problem.duration_s) if step.price > 0)

    def cost_of_steps(self, run: Trajectory) -> float:
        return sum(step.cost(run) for step in self._steps(int(run.edges_s[-1])))

    def periods_in(self, duration_s: int) -> float:
        return float((np.diff(self.periods_s.clip(0, duration_s)) / np.diff(self.periods_s)).sum())

    def _steps(self, duration_s: int) -> Iterator[SumLimit]:
        edges_s = self.periods_s.clip(0, duration_s)
        for above_m3, rise in self.steps:
            yield SumLimit(
                name="water_tier",
                quantity=Quantity("source_m3h", (self.source,)),
                seconds=np.c_[edges_s[:-1], edges_s[1:]],
                weights=np.array([-1.0, 1.0]),
                bound=self._left_m3(above_m3, duration_s),
                price=rise,
                title="tiers in the price of water",
            )

    def _left_m3(self, above_m3: float, duration_s: int) -> Floats:
        """By period: what the plan may draw before the step, at an even pace through it."""
        counted_s = np.diff(self.periods_s.clip(-self.counted_s, duration_s))
        left_m3 = above_m3 * counted_s / np.diff(self.periods_s)
        left_m3[0] = max(left_m3[0] - self.drawn_m3, 0)
        return np.asarray(left_m3)
