"""What the dynamic programme minimises: the bill, and penalties that no saving can outweigh."""

import numpy as np

from mpcd_models.planners.one_tank.corridor import Corridor
from mpcd_models.planners.one_tank.table import RATIO, ROUNDING, Table
from mpcd_models.profile import Floats

BAND_PARTS = 1000
"""A breach costs its weight once, and once more for each such part of the band in depth."""


class Objective:
    def __init__(self, table: Table, tolerance: float = 0.0) -> None:
        self.table, self.limits = table, (limits := Corridor(table, tolerance))
        self.has_starts = bool(table.start_costs.any())
        breach = np.ptp(table.cost, axis=1).sum() + len(table.hours) * table.start_costs.sum() + 1
        self._weights, self._sides = breach * RATIO**limits.priorities, limits.sides
        self._part_m3 = table.problem.plant.tanks[0].band_m3 / BAND_PARTS
        # A state that breaks a rule counts as a whole band of water.
        per_rule = breach * BAND_PARTS / RATIO
        self.state_penalty = np.where(table.permitted, per_rule * table.breach(tolerance), np.inf)

        most_m3 = self._sides[:, None] * limits.bounds_m3
        self._at_end_m3 = most_m3[:, limits.share == 1]
        self._at_start_m3: dict[int, Floats] = {}
        for m in np.flatnonzero(limits.share < 1):
            t = int(limits.step[m])
            so_far_m3 = np.outer(self._sides, limits.share[m] * table.pumped_m3[t])
            before_m3 = self._at_start_m3.get(t, np.inf)
            self._at_start_m3[t] = np.minimum(most_m3[:, m, None] - so_far_m3, before_m3)

    def at_end(self, t: int, pumped_m3: Floats) -> Floats:
        """The penalty for ending step `t` with each of these volumes pumped."""
        return self._penalty(self._at_end_m3[:, t], pumped_m3)

    def inside(self, t: int, pumped_m3: Floats) -> Floats | None:
        """[state, volume pumped before step `t`]: that for limits inside the step, if any."""
        if t not in self._at_start_m3:
            return None
        return np.array([self._penalty(own_m3, pumped_m3) for own_m3 in self._at_start_m3[t].T])

    def _penalty(self, most_m3: Floats, pumped_m3: Floats) -> Floats:
        depth_m3 = self._sides[:, None] * pumped_m3 - most_m3[:, None]
        parts = np.where(depth_m3 > ROUNDING, 1 + depth_m3 / self._part_m3, 0)
        return np.asarray(self._weights @ parts)
