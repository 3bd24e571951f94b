"""The volumes at which the dynamic programme keeps a cost: cell i stands for i * cell_m3 pumped."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import numpy as np

from mpcd_models.planners.papers.dp.objective import Objective
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.priorities import Priority

MOST_ENTRIES = 12_000_000
"""Costs kept, at 8 bytes each: steps times cells, and times states where starts cost money."""
MOST_AT_ONCE = 2_000_000
"""States times cells of one step. A few arrays of that size are in use at a time."""
QUICK_ENTRIES = 30_000_000
"""Steps times states times cells. An exact table with more gets a coarse one first."""
COARSE_CELLS = 4000
SPARE_CELLS = 4
"""The cells that rounding outwards can add to a step."""


@dataclass(frozen=True)
class Cells:
    cell_m3: float
    exact: bool
    first: Ints
    last: Ints
    """The cells that are kept for the end of each step."""


def grids(objective: Objective) -> Iterator[Cells]:
    """The sets of cells to solve on, the quickest first, in case time runs out."""
    table, (low_m3, high_m3) = objective.table, _reach_m3(objective)
    steps, states = table.cost.shape
    widest_m3 = float((high_m3 - low_m3).max())
    kept = steps * (states if objective.has_starts else 1)
    most = min(MOST_ENTRIES // kept, MOST_AT_ONCE // states) - SPARE_CELLS
    quick = QUICK_ENTRIES // (steps * states)

    def grid(cell_m3: float, exact: bool) -> Cells:
        first, last = np.floor(low_m3 / cell_m3), np.ceil(high_m3 / cell_m3)
        return Cells(cell_m3, exact, first.astype(int), last.astype(int))

    common_m3 = _common_measure(table.pumped_m3[table.permitted])
    if widest_m3 > common_m3 * min(most, quick):
        yield grid(widest_m3 / max(min(most, quick, COARSE_CELLS), 1), exact=False)
    if widest_m3 <= common_m3 * most:
        yield grid(common_m3, exact=True)


def _reach_m3(objective: Objective) -> tuple[Floats, Floats]:
    """The tank's band, as much beyond it as the pumps cannot prevent, and a step's flow more."""
    table, limits = objective.table, objective.limits
    least_m3, most_m3 = (m3[limits.share == 1] for m3 in limits.down_to(Priority.DAMAGE))
    possible_m3 = np.where(table.permitted, table.pumped_m3, np.nan)
    slowest_m3, fastest_m3 = (f(possible_m3, axis=1).cumsum() for f in (np.nanmin, np.nanmax))
    fullest_m3 = fastest_m3 + np.minimum.accumulate(np.minimum(most_m3 - fastest_m3, 0))
    emptiest_m3 = slowest_m3 + np.maximum.accumulate(np.maximum(least_m3 - slowest_m3, 0))
    beyond_m3 = table.pumped_m3.max()
    low_m3 = np.clip(np.minimum(least_m3, fullest_m3) - beyond_m3, slowest_m3, fastest_m3)
    return low_m3, np.clip(np.maximum(most_m3, emptiest_m3) + beyond_m3, low_m3, fastest_m3)


def _common_measure(volumes_m3: Floats) -> float:
    """The greatest volume of which each is a multiple, or 0 if there is none of any use."""
    volumes_m3 = np.unique(volumes_m3[volumes_m3 > 0])
    if not len(volumes_m3):
        return 1.0
    parts = 1
    for ratio in (volumes_m3 / volumes_m3[0]).tolist():
        fraction = Fraction(ratio).limit_denominator(100_000)
        parts = lcm(parts, fraction.denominator)
        if abs(fraction - ratio) > 1e-13 * ratio or parts > MOST_AT_ONCE:
            return 0.0
    return float(volumes_m3[0] / parts)
