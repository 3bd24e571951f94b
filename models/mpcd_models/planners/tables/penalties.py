"""What it costs a plan on tables of states to break a limit."""

import numpy as np

from mpcd_models.formulation.envelopes import envelopes
from mpcd_models.planners.settings import PenaltySettings
from mpcd_models.planners.tables.states import StateTable
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.rules.limits import TOLERANCE_M3, Limit, MeasuredLimit, PeakLimit, RateLimit
from mpcd_models.rules.priorities import Priority


class TablePenalties:
    """The least breach that would be reported costs more than any one step of pumping."""

    def __init__(self, problem: Problem, groups: list[StateTable], limits: list[MeasuredLimit]):
        hours, plant = problem.step_hours.max(), problem.plant
        dearest = sum(np.abs(g.cost).max() + g.start_cost * len(g.pumps) for g in groups) or 1.0
        for limit in (limit for limit in limits if limit.price):
            prices = (
                limit.prices.values.max() if isinstance(limit, RateLimit) and limit.prices else 1
            )
            most = sum(np.abs(limit.quantity.of(group)).max() for group in groups)
            dearest += limit.price * prices * most * (1 if isinstance(limit, PeakLimit) else hours)
        switching = any(g.timed for g in groups) or np.isfinite(problem.max_starts).any()
        self._per_m3 = dearest / TOLERANCE_M3
        self._ratio = PenaltySettings.switching_ratio if switching else PenaltySettings.table_ratio
        self.per_switch = float(self._per_m3 * plant.band_m3.max())
        """For a start too many, or a step that a run or rest lacks."""
        flow_m3h, power_kw = (
            sum(getattr(g, s).max() for g in groups) for s in ("flow_m3h", "power_kw")
        )
        self._m3_per_kw = max(hours * flow_m3h / (power_kw or np.inf), 1)
        sides, priorities, bounds_m3 = zip(
            *envelopes(problem, limits, problem.edges_s), strict=True
        )
        self._sides, self._bounds_m3 = np.array(sides), np.stack(bounds_m3, axis=-1)
        self._prices = np.array([self._of(priority) for priority in priorities])
        self._end_m3 = problem.end_m3
        self.end_credit: Floats = np.zeros(len(plant.tanks))
        """By tank: what a m3 above the end target is worth."""

    def _of(self, priority: Priority) -> float:
        return float(self._per_m3 * priority.weight(self._ratio))

    def of(self, limit: Limit) -> float:
        """For each unit of excess; a charge's own price."""
        if limit.priority is None:
            return limit.price
        if limit.quantity.series == "starts":
            return self.per_switch
        m3 = float(self._m3_per_kw) if limit.quantity.series == "power_kw" else 1
        return self._of(limit.priority) * m3

    def of_tank(self, k: int, t: int, volume_m3: Floats) -> Floats:
        """At the end of a step."""
        outside_m3 = self._sides * (volume_m3[:, None] - self._bounds_m3[t, k])
        penalty = np.maximum(outside_m3, 0) @ self._prices
        if self.end_credit[k] and t == len(self._bounds_m3) - 1:
            penalty -= self.end_credit[k] * np.maximum(volume_m3 - self._end_m3[k], 0)
        return np.asarray(penalty)
