"""Peak levels for a plant that is too large to try them by whole runs.

One peak after another, the dearest first, is fixed in the LP at a power that whole pumps draw. The
LP then shows what that does to every other station.
"""

from typing import NamedTuple

import numpy as np

from mpcd_models.formulation.kept import Model, Solved
from mpcd_models.planners.linear.model import PlantModel, Relaxation
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.problem import Deadline, OutOfTime
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import TOLERANCE_M3


class _Tried(NamedTuple):
    solved: Solved
    kw: float
    barred: Ints
    """The variables for time in states that draw more."""


def at_whole_peaks(linear: LinearProblem, edges: Ints, deadline: Deadline) -> Relaxation:
    """The LP with its peaks fixed, and the bound from before that. Raises `OutOfTime`."""
    dive = _Dive(linear.with_room(linear.targets.room_m3), edges)
    if not (solved := dive.pyomo.solve(deadline)):
        raise OutOfTime
    bound, spared_s = dive.model.relaxation(solved).bound, deadline() / 3
    prices = {p: peak.price for p, peak in enumerate(linear.horizon.peaks)}
    while prices and deadline() > spared_s:
        levels_kw = solved.values[dive.model.peaks]
        del prices[p := max(prices, key=lambda p: prices[p] * levels_kw[p])]
        solved = dive.fix(p, solved, deadline)
    found = dive.model.relaxation(solved)
    return found._replace(bound=bound, peaks_kw=found.peaks_kw - 2 * TOLERANCE_M3)


class _Dive:
    def __init__(self, linear: LinearProblem, edges: Ints) -> None:
        self._linear, self._edges = linear, edges
        self.model = PlantModel(linear, edges)
        self.pyomo = Model(self.model.programme)

    def fix(self, p: int, free: Solved, deadline: Deadline) -> Solved:
        """Fix peak `p` at the next whole power below its level, or else at the first safe one
        above."""
        plant, horizon, *_ = self._linear
        peak, level = horizon.peaks[p], self.model.peaks[[p]]
        q = horizon.quantities.index(peak.quantity)
        free_kw = np.minimum.reduceat(
            horizon.free_kw(peak) - plant.readings[:, q], self._edges[:-1]
        )
        pairs = zip(plant.groups, self.model.time, strict=True)
        own = [(group.readings[0, :, q], time) for group, time in pairs if group.moves[q]]
        ladder_kw: Floats = -free_kw.min(keepdims=True)
        for kw, _ in own:
            ladder_kw = np.unique(np.add.outer(ladder_kw, kw).round(1))
        ladder_kw, level_kw = np.unique(ladder_kw.clip(0)) + 0.1, float(free.values[level[0]])
        tried: list[_Tried] = []
        for kw in ladder_kw[max(np.searchsorted(ladder_kw, level_kw + 0.2) - 1, 0) :].tolist():
            over = [time[own_kw - free_kw[:, None] > kw] for own_kw, time in own]
            barred, solved = np.concatenate([level[:0], *over]), free
            if abs(kw - level_kw) > 0.2 or free.values[barred].any():
                with self.pyomo.bounded(barred, 0), self.pyomo.bounded(level, kw):
                    solved = self.pyomo.solve(deadline) or Solved(free.values, free.prices, np.inf)
            tried.append(_Tried(solved, kw, barred))
            # No rung costs more than its own charge, unless it leaves a tank short.
            if kw > level_kw - 0.2 and solved.objective - free.objective < peak.price * kw:
                break
        else:
            return free
        best = min(tried, key=lambda each: each.solved.objective)
        self.pyomo.fix(best.barred, 0)
        self.pyomo.fix(level, best.kw)
        return best.solved
