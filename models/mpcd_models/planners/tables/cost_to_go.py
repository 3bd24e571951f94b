"""What the rest of the horizon will cost from any volume of one tank, by dynamic programming.

Other tanks enter through the relaxation: stations that draw from this tank do so as they did
there, and water from upstream has the price that it had there. For a site with one tank and no
charge or rule that spans several groups or steps, nothing is left out.
"""

from math import prod

import numpy as np

from mpcd_models.planners.tables.model import Relaxation, TableModel
from mpcd_models.planners.tables.running_sums import RunningSums
from mpcd_models.planners.tables.states import StateTable
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints

MOST_CELLS, FEWEST_CELLS = 2000, 150
TABLE_ENTRIES = 12_000_000
"""For all tanks together; this bounds both time and memory."""
MOST_PATTERNS, MOST_FOR_TOKENS = 64, 8
"""With more combinations of states, it ignores the cost of starts. Where that is only a
token, it is not worth a coarser grid of volumes."""


class TankCostToGo:
    """Within a step the tank's draw is taken first, and then its `feeders` decide in turn."""

    def __init__(
        self,
        model: TableModel,
        relaxation: Relaxation,
        sums: RunningSums,
        k: int,
        start_costs: Floats,
    ) -> None:
        problem, groups = model.problem, model.groups
        self.feeders = [g for g, group in enumerate(groups) if group.tank_m3h[:, k].max() > 0]
        shape = [len(groups[g].running) if start_costs[g] else 1 for g in self.feeders]
        most = MOST_PATTERNS if problem.counts_starts else MOST_FOR_TOKENS
        self._shape = shape if prod(shape) <= most else [1] * len(shape)
        flows_m3h = [groups[g].tank_m3h[:, k] for g in self.feeders]
        hours = problem.step_hours
        onward_m3h = np.minimum(relaxation.tank_m3h[:, :, k], 0).sum(axis=1)
        self.draw_m3 = problem.step_demand_m3[:, k] - onward_m3h * hours
        cells = self._lay_grid(problem, relaxation, k, flows_m3h)

        self._tables: list[list[Floats]] = []
        table: Floats = np.zeros((*self._shape, cells), dtype=np.float32)
        may_switch = problem.on_grid(problem.edges_s)
        for t in reversed(range(len(hours))):
            stages = [table]
            volume_m3 = self._floor_m3[t] + np.arange(cells) * self._cell_m3
            table = table + model.prices.of_tank(k, t, volume_m3).astype(np.float32)
            for axis, g in reversed(list(enumerate(self.feeders))):
                cost = _priced(problem, groups[g], relaxation, t, sums.state_costs(t, g))
                shifts = np.rint(flows_m3h[axis] * hours[t] / self._cell_m3).astype(int)
                switching = _switching(groups[g], start_costs[g], bool(may_switch[t]))
                table = _decide(table, axis, cost, shifts, switching)
                stages.insert(0, table)
            self._tables.insert(0, stages)
            if t:
                moved_m3 = self._floor_m3[t - 1] - self.draw_m3[t] - self._floor_m3[t]
                table = _shifted(table - table.min(), round(moved_m3 / self._cell_m3))

    def _lay_grid(
        self, problem: Problem, relaxation: Relaxation, k: int, flows_m3h: list[Floats]
    ) -> int:
        tank, relaxed_m3 = problem.plant.tanks[k], relaxation.volume_m3[:, k]
        low = min(tank.min_m3, relaxed_m3.min()) - max(self.draw_m3.max(), 0) - tank.band_m3 / 20
        high = max(tank.max_m3, relaxed_m3.max()) + tank.band_m3 / 10
        tables = len(relaxed_m3) * len(problem.plant.tanks) * (len(flows_m3h) + 1)
        affordable = np.clip(TABLE_ENTRIES / tables / prod(self._shape), FEWEST_CELLS, MOST_CELLS)
        # Where every flow is a multiple of one cell, nothing is rounded.
        litres = np.rint(np.concatenate([[0], *flows_m3h]) * problem.step_hours.max() * 1000)
        self._cell_m3 = float(np.gcd.reduce(litres.astype(int))) / 1000
        if self._cell_m3 * affordable < high - low:
            self._cell_m3 = (high - low) / affordable
        elif self._cell_m3 * FEWEST_CELLS > high - low:
            self._cell_m3 /= np.ceil(self._cell_m3 * FEWEST_CELLS / (high - low))
        # The grid moves with the draw, so that the draw is not rounded either.
        unpumped_m3 = problem.initial_m3[k] - np.cumsum(self.draw_m3)
        self._floor_m3 = low + (unpumped_m3 - low) % self._cell_m3
        return int((high - low) / self._cell_m3) + 1

    def cost(self, t: int, decided: int, volume_m3: Floats, state: Ints) -> Floats:
        """Up to a constant, once so many feeders have decided step `t`; `state[row, group]`.

        Once all have, the penalty for that step's volume is no longer included.
        """
        table = self._tables[t][decided]
        cell = np.rint((volume_m3 - self._floor_m3[t]) / self._cell_m3).astype(int)
        pattern = [state[:, g] % size for g, size in zip(self.feeders, self._shape, strict=True)]
        return np.asarray(table[(*pattern, np.clip(cell, 0, table.shape[-1] - 1))])


def _priced(
    problem: Problem, group: StateTable, relaxation: Relaxation, t: int, on_rates: Floats | float
) -> Floats:
    """Each state's cost, with that of the water which it takes."""
    taken_m3 = np.maximum(-group.tank_m3h, 0) * problem.step_hours[t]
    cost = group.cost[t] + taken_m3 @ relaxation.water_value[t] + on_rates
    return np.where(group.allowed[t], cost, np.inf).astype(np.float32)


def _switching(group: StateTable, start_cost: float, allowed: bool) -> Floats:
    """[state before, state after]"""
    if allowed:
        return (start_cost * group.starts_between).astype(np.float32)
    return np.where(np.eye(len(group.running)), 0, np.inf).astype(np.float32)


def _decide(table: Floats, axis: int, cost: Floats, shifts: Ints, switching: Floats) -> Floats:
    """The table before one group decides, from the table after."""
    after = np.moveaxis(table, axis, 0)
    options = [_shifted(after[s % len(after)], shift) + cost[s] for s, shift in enumerate(shifts)]
    before = np.full_like(after, np.inf)
    for s, option in enumerate(options):
        entry = switching[:, s].reshape(-1, *[1] * option.ndim) if len(after) > 1 else 0
        np.minimum(before, option + entry, out=before)
    return np.moveaxis(before, 0, axis)


def _shifted(table: Floats, cells: int) -> Floats:
    """The table as seen from `cells` lower; its edges extend outwards."""
    return np.take(table, np.arange(table.shape[-1]) + cells, axis=-1, mode="clip")
