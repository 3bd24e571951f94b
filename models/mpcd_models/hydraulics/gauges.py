"""What a search reads off a state of the network: its cost, its faults, and limited quantities.

A state is anything with the series of a `Snapshot`, with any number of leading axes.
"""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.plant import LEVEL_TOLERANCE_M
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import TOLERANCE_M3, Quantity
from mpcd_models.trajectory import Trajectory

WORST_LACK_M = 10.0
"""The most lack of pressure that counts. EPANET gives minus millions where no water comes."""


class Gauges:
    def __init__(
        self,
        problem: Problem,
        quantities: Iterable[Quantity],
        per_fault_hour: float,
        per_lost_m3: float,
    ) -> None:
        self._problem, hydraulics, plant = problem, hydraulics_of(problem), problem.plant
        self.quantities, self.per_fault_hour = list(dict.fromkeys(quantities)), per_fault_hour
        self._per_lost_m3 = per_lost_m3 * hydraulics.can_lose_water
        self._water_prices = np.array([source.cost_per_m3 for source in plant.sources])
        self._floor_m = np.array(list(hydraulics.min_pressure_m.values())) - LEVEL_TOLERANCE_M
        self._source_m3h = plant.max_source_m3h + TOLERANCE_M3
        periods_s = hydraulics.network.periods(hydraulics.offset_s or 0, problem.duration_s)[0]
        changes_s = problem.prices.changes_s.clip(0, problem.duration_s)
        self._prices_cut_runs = not np.isin(changes_s, periods_s).all()

    def wiring(self, pump: int) -> list[bool]:
        """Which gauged quantities count a pump. Pumps that differ in this are not identical."""
        return [pump in q.added for q in self.quantities if q.series in ("power_kw", "flow_m3h")]

    def readings(self, state: Any) -> Floats:
        """The value of each gauged quantity, along the last axis."""
        if not self.quantities:
            return np.asarray(state.power_kw[..., :0])
        return np.stack([quantity.of(state) for quantity in self.quantities], axis=-1)

    def prices_over(self, edges_s: Ints) -> Floats:
        """[interval, pump]. EPANET begins an interval with each period of its patterns."""
        prices = self._problem.prices
        return prices.mean_over(edges_s) if self._prices_cut_runs else prices.at(edges_s[:-1])

    def source_rate(self, state: Any) -> Floats:
        """Money per hour, as are the other rates: what the sources charge."""
        return np.asarray(np.maximum(state.source_m3h, 0) @ self._water_prices)

    def loss_rate(self, state: Any) -> Floats:
        """The penalty for water that is withheld or spilt. Without one, that would save money."""
        return np.asarray(self._per_lost_m3 * state.lost_m3h.sum(axis=-1))

    def water_rate(self, state: Any) -> Floats:
        return self.source_rate(state) + self.loss_rate(state)

    def billed(self, run: Trajectory) -> float:
        """The cost of a whole run's energy and of its sources' water."""
        energy = (run.power_kw * self.prices_over(run.edges_s)).sum(axis=-1)
        return float(run.hours @ (energy + self.source_rate(run)))

    def cost_rate(self, state: Any, prices: Floats) -> Floats:
        return np.asarray((state.power_kw * prices).sum(axis=-1) + self.water_rate(state))

    def fault_rate(self, state: Any, dead_head: Floats | None = None) -> Floats:
        """The penalty for low pressure, an overdrawn source and pumping without flow."""
        lack = -self.headroom(state).min(axis=-1, initial=0)
        dead = (state.dead_head if dead_head is None else dead_head).sum(axis=-1)
        return np.asarray(self.per_fault_hour * (lack + 0.1 * (lack > 0) + dead))

    def headroom(self, state: Any) -> Floats:
        """Along the last axis: metres above each pressure limit, tenths under each source's."""
        spare = 10 * (1 - state.source_m3h / self._source_m3h)
        both: Floats = np.concatenate([state.pressure_m - self._floor_m, spare], axis=-1)
        return both.clip(-WORST_LACK_M)


def states_of(run: Any) -> SimpleNamespace:
    """A hydraulic run as one state for each interval."""
    return SimpleNamespace(**vars(run), **vars(run.service))
