"""What the dynamic programme minimises: the bill, and penalties that no saving can outweigh."""

import numpy as np

from mpcd_models.planners.one_tank.corridor import corridor
from mpcd_models.planners.one_tank.table import ROUNDING, RULE_RANK, SUPPLY_RANK, Table
from mpcd_models.profile import Floats

OVERFLOW_RANK = 10
MARGIN_PARTS, BAND_PARTS = 10, 1000
"""A breach costs its weight once, and once more for each such part that it goes deep."""


class Objective:
    def __init__(self, table: Table, tolerance: float = 0.0) -> None:
        self.table, self.limits = table, corridor(table, tolerance)
        problem, limits, steps = table.problem, self.limits, len(table.hours)
        self.has_starts = bool(table.start_costs.any())
        # Any dip into the margin costs more than the dearest schedule could save, and any breach
        # more than all dips together: on both sides, inside each step and at its end.
        dip = np.ptp(table.cost, axis=1).sum() + steps * table.start_costs.sum() + 1
        breach = dip * 4 * steps * (MARGIN_PARTS + 1)
        ranks = np.array([SUPPLY_RANK, RULE_RANK, 0, OVERFLOW_RANK, RULE_RANK, 0])
        self._weights = np.where(ranks, ranks * breach, dip)
        part_m3 = problem.plant.tanks[0].band_m3 / BAND_PARTS
        self._parts_m3 = np.where(ranks, part_m3, problem.margin_m3[0] / MARGIN_PARTS or part_m3)
        self._signs = np.repeat([1.0, -1.0], 3)
        self.state_penalty = np.where(table.permitted, breach * table.breach(tolerance), np.inf)

        bounds_m3 = np.vstack([limits.least_m3, -limits.most_m3])
        self._at_end_m3 = bounds_m3[:, limits.share == 1]
        self._at_start_m3: dict[int, Floats] = {}
        for m in np.flatnonzero(limits.share < 1):
            t = int(limits.step[m])
            so_far_m3 = np.outer(self._signs, limits.share[m] * table.pumped_m3[t])
            self._at_start_m3[t] = np.maximum(
                bounds_m3[:, m, None] - so_far_m3, self._at_start_m3.get(t, -np.inf)
            )

    def at_end(self, t: int, pumped_m3: Floats) -> Floats:
        """The penalty for ending step `t` with each of these volumes pumped."""
        return self._penalty(self._at_end_m3[:, t], pumped_m3)

    def inside(self, t: int, pumped_m3: Floats) -> Floats | None:
        """[state, volume pumped before step `t`]: that for limits inside the step, if any."""
        if t not in self._at_start_m3:
            return None
        return np.array([self._penalty(own_m3, pumped_m3) for own_m3 in self._at_start_m3[t].T])

    def _penalty(self, bounds_m3: Floats, pumped_m3: Floats) -> Floats:
        depth_m3 = bounds_m3[:, None] - self._signs[:, None] * pumped_m3
        parts = (depth_m3 > ROUNDING) * (1 + depth_m3 / self._parts_m3[:, None])
        return np.asarray(self._weights @ parts)
