"""A solved LP, solved again for a few stations while all others pump as they did.

The work of a change then depends on the number of those stations, and not on the city's size.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mpcd_models.formulation.matrix import simplex, solved
from mpcd_models.planners.city.programme import Programme
from mpcd_models.plant import Plant
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints

DEVEX = 1
"""The default pricing takes too long to set up for each of so many short solves."""


class Vicinity:
    def __init__(self, lp: Programme) -> None:
        self._lp, self.values = lp, lp.matrix.values
        self._matrix, self._cost, bounds, self._rows = lp.matrix.arrays
        self._bounds = bounds.copy()
        # Without the shares the LP falls into pieces: each tank, each meter, each rule.
        self._others = np.setdiff1d(np.arange(len(self._cost)), lp.shares)
        links = self._matrix[:, self._others]
        graph = sparse.block_array([[None, links.T], [links, None]])
        pieces = connected_components(graph, directed=False)[1]
        self._column_piece, self._row_piece = np.split(pieces, [len(self._others)])
        self._stations: list[int] = []
        self._free = np.zeros(0, dtype=int)
        self._place = np.full(len(self._cost), -1)
        self._highs: Any = None
        self._fixed_cost = 0.0

    @property
    def cost(self) -> float:
        return float(self._cost @ self.values)

    def move_to(self, stations: list[int]) -> None:
        if sorted(stations) == self._stations:
            return
        self._stations = sorted(stations)
        shares = self._lp.shares[:, np.isin(self._lp.columns.station, stations)].ravel()
        pieces = self._row_piece[self._matrix[:, shares].indices]
        self._free = free = np.r_[shares, self._others[np.isin(self._column_piece, pieces)]]
        self._place[:] = -1
        self._place[free] = np.arange(len(free))
        rows = np.flatnonzero(np.isin(self._row_piece, pieces))
        fixed = np.where(self._place < 0, self.values, 0)
        self._fixed_cost = float(self._cost @ fixed)
        limits = self._rows[:, rows] - (self._matrix @ fixed)[rows]
        matrix = self._matrix[:, free][rows]
        self._highs = simplex(matrix, self._cost[free], self._bounds[:, free], limits)
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX)

    def bound(self, columns: Ints, least: ArrayLike, most: ArrayLike) -> None:
        self._bounds[0, columns], self._bounds[1, columns] = least, most
        if len(own := columns[self._place[columns] >= 0]):
            self._highs.changeColsBounds(len(own), self._place[own], *self._bounds[:, own])

    def solve(self, deadline: Deadline, to_beat: float = np.inf) -> float:
        """The cost of the whole city; infinite if time ran out, and it may be if over `to_beat`."""
        if deadline() <= 0:
            return np.inf
        self._highs.setOptionValue("objective_bound", to_beat - self._fixed_cost)
        optimum = solved(self._highs, deadline)
        return np.inf if optimum is None else optimum + self._fixed_cost

    def solution(self) -> Floats:
        """Of the last solve, for all columns."""
        values = self.values.copy()
        values[self._free] = self._highs.getSolution().col_value
        return values


def around(plant: Plant, stations: list[int], most: int) -> list[int]:
    """These, and those that can best make up for them: first upstream, then at the same tanks."""
    every, found = plant.stations, list(dict.fromkeys(stations))
    most = max(most, len(found))
    for downstream_too in (False, True):
        for i in found:  # which grows meanwhile
            if len(found) >= most:
                return found[:most]
            places = {every[i].feeds, every[i].draws_from} - {None}
            found += [
                j
                for j, s in enumerate(every)
                if (s.feeds in places or (downstream_too and s.draws_from in places))
                and j not in found
            ]
    return found
