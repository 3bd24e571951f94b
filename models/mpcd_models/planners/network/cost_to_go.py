"""What the rest of the horizon costs from given levels, as learnt from earlier beam searches.

On a coarse grid that cost is far from linear: a little less water may call for a whole slot's more
pumping, or leave no way to keep the limits. It is found backwards over all the moves that have been
simulated, where each move may carry on from any of the nearest levels that were followed further.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.profile import Floats, Ints

NEAREST = 4


@dataclass(frozen=True)
class SlotMoves:
    """Those simulated in one slot of one search."""

    before_m3: Floats
    """[origin, tank]"""
    origin: Ints
    after_m3: Floats
    cost: Floats
    """These three by move."""


class CostToGo:
    def __init__(
        self, searches: list[list[SlotMoves]], band_m3: Floats, water_value: Floats
    ) -> None:
        """`water_value[slot, tank]` bridges the way to the nearest levels."""
        from scipy.spatial import KDTree  # slow to import, and few searches need it

        self._band_m3, self._water_value = band_m3, water_value
        self._known: dict[int, tuple[KDTree, Floats]] = {}
        for slot in range(len(water_value) - 1, 0, -1):
            costs = []
            for moves in (search[slot] for search in searches):
                costs.append(np.full(len(moves.before_m3), np.inf))
                onward = moves.cost + self.after(slot, moves.after_m3)
                np.minimum.at(costs[-1], moves.origin, onward)
            cost = np.concatenate(costs)
            volume_m3 = np.vstack([search[slot].before_m3 for search in searches])
            cost, volume_m3 = cost[np.isfinite(cost)], volume_m3[np.isfinite(cost)]
            gross = cost + volume_m3 @ water_value[slot - 1]
            self._known[slot - 1] = KDTree(volume_m3 / band_m3), gross

    def after(self, slot: int, volume_m3: Floats) -> Floats:
        """By row of volumes at the slot's end."""
        if slot not in self._known:
            return np.zeros(len(volume_m3))
        tree, gross = self._known[slot]
        nearest = tree.query(volume_m3 / self._band_m3, range(1, min(NEAREST, len(gross)) + 1))[1]
        return np.asarray(gross[nearest].min(axis=1) - volume_m3 @ self._water_value[slot])
