"""The LP of Błaszczyk et al. 2012, with every charge and rule.

    minimise  sum h[t] (price[t] P[c] + water cost Q[c]) u[t,c] + charges + penalties

    V[t,k] = V[t-1,k] + h[t] (sum_c into[c,k] Q[c] u[t,c] - demand[t,k])      each tank k
    sum_c u[t,c] <= 1                                                         each table of states

u[t,c] is the share of step t for which column c runs: a duty in their problem 2, and a whole
station in their problem 1. It is kept as arrays: see `Matrix`.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpcd_models.formulation.matrix import Matrix
from mpcd_models.planners.city.duties import Duties, by_station
from mpcd_models.planners.city.limits import Band, bands, dearest_m3
from mpcd_models.planners.settings import PenaltySettings
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import (
    TOLERANCE_M3,
    UPPER,
    MeasuredLimit,
    PeakLimit,
    Quantity,
    RateLimit,
)

ROOM = 0.05
"""The weight of the room that is left for whole pumps."""


@dataclass(frozen=True)
class Columns:
    station: Ints
    flow_m3h: Floats
    power_kw: Floats
    group: Ints
    """The shares of a group's columns add up to 1 at most."""
    most: Floats
    """[step, column]"""
    least: Floats
    """[step, group]: for those shares together."""

    @classmethod
    def per_pump(cls, duties: Duties, allowed: Bools) -> "Columns":
        own = np.delete(np.arange(len(duties.group)), duties.idle)
        figures = duties.station[own], duties.flow_m3h[own], duties.power_kw[own], duties.group[own]
        return cls(*figures, allowed[:, own] * 1.0, ~allowed[:, duties.idle] * 1.0)


class Programme:
    """With `room` for whole pumps; or else a relaxation, as lenient as the evaluator."""

    def __init__(
        self, problem: Problem, duties: Duties, edges_s: Ints, columns: Columns, room: bool
    ) -> None:
        self.problem, self.edges_s, self.columns = problem, edges_s, columns
        self.matrix, self._hours = Matrix(), np.diff(edges_s) / HOUR_S
        limits, self._leeway = limits_of(problem), 0.0 if room else TOLERANCE_M3
        self.breach = PenaltySettings.city_breach * dearest_m3(
            problem, limits, duties, float(np.median(self._hours))
        )
        if not room:
            needed = (
                limit for limit in limits if limit.name not in ("margin", "turnover", "flow_weight")
            )
            limits = [limit.on_means(edges_s) for limit in needed]
        self.peaks: dict[PeakLimit, int] = {}
        """The column of the kW above those that are free."""
        self.shares = self._add_shares()
        self._add_tanks(bands(problem, limits, edges_s, ROOM * room, self._leeway))
        for quantity in dict.fromkeys(limit.quantity for limit in limits):
            if quantity.series != "volume_m3":
                self._add_limits(quantity, [each for each in limits if each.quantity == quantity])

    def _add_shares(self) -> Ints:
        plant, columns = self.problem.plant, self.columns
        prices = self.problem.prices.mean_over(self.edges_s)
        per_hour = prices[:, columns.station] * columns.power_kw
        per_hour += plant.water_per_m3[columns.station] * columns.flow_m3h
        shares = self.matrix.columns(per_hour * self._hours[:, None], columns.most)
        for g in np.flatnonzero((np.bincount(columns.group) > 1) | columns.least.any(axis=0)):
            rows = self.matrix.rows(columns.least[:, g], 1)
            self.matrix.add(rows[:, None], shares[:, columns.group == g], 1)
        return shares

    def _add_tanks(self, limits: list[Band]) -> None:
        """A volume is the sum of its layers between the limits, each at its own penalty.

        Layers count up and down from the lowest volume at which the penalty is least.
        """
        problem, matrix, columns = self.problem, self.matrix, self.columns
        bounds_m3 = np.array([limit.volume_m3 for limit in limits])
        order = bounds_m3.argsort(axis=0)
        ranks = np.array([limit.weight for limit in limits])
        falling = sum(limit.weight for limit in limits if limit.side < 0)
        slopes = np.concatenate([bounds_m3[:1].clip(0, 0), ranks[order].cumsum(axis=0)]) - falling
        slopes = slopes.round(9)
        bounds_m3 = np.take_along_axis(bounds_m3, order, axis=0)
        base_m3 = np.take_along_axis(bounds_m3, (slopes < 0).sum(axis=0)[None] - 1, axis=0)[0]
        with np.errstate(invalid="ignore"):
            depths_m3 = np.diff(bounds_m3, axis=0, prepend=-np.inf, append=np.inf)
        change_m3 = np.diff(base_m3, axis=0, prepend=problem.initial_m3[None])
        needed_m3 = problem.demand_m3h.mean_over(self.edges_s) * self._hours[:, None] + change_m3
        balance = matrix.rows(needed_m3, needed_m3)
        into = problem.plant.into_zones[columns.station] * columns.flow_m3h[:, None]
        c, k = np.nonzero(into)
        matrix.add(balance[:, k], self.shares[:, c], np.outer(self._hours, into[c, k]))
        _, t, k = deep = np.nonzero(depths_m3 > 0)
        layers = matrix.columns(np.abs(slopes[deep]) * self.breach, depths_m3[deep], soft=True)
        up, on = np.where(slopes[deep] < 0, -1, 1), t + 1 < len(balance)
        matrix.add(balance[t, k], layers, -up)
        matrix.add(balance[t[on] + 1, k[on]], layers[on], up[on])

    def _add_limits(self, quantity: Quantity, limits: list[MeasuredLimit]) -> None:
        columns, matrix = self.columns, self.matrix
        weights = by_station(self.problem.plant, quantity)[columns.station]
        flow_m3h, power = weights * columns.flow_m3h, quantity.series == "power_kw"
        amounts = weights * columns.power_kw if power else flow_m3h
        per_unit = self.breach * (flow_m3h.sum() / (amounts.sum() or 1) if power else 1)
        parts, amounts = self.shares[:, amounts != 0], amounts[amounts != 0]
        blocks = [b for b in limits if isinstance(b, RateLimit) and b.prices and b.side == UPPER]
        blocks = [b for b in blocks if not np.ptp(b.bound.values) and b.bound.values[0, 0] >= 0]
        if power and any(limit.price for limit in limits):
            parts, amounts = self._in_blocks(parts, amounts, blocks), np.ones(len(blocks) + 1)
            limits = [limit for limit in limits if limit not in blocks]
        for limit in limits:
            rows = limit.constraint(self.problem, self.edges_s)
            if limit.priority is not None:
                rows = replace(rows, most=rows.most + self._leeway)
            price = (
                limit.price
                if limit.priority is None
                else per_unit * limit.priority.weight(PenaltySettings.city_ratio)
            )
            excess = matrix.add_constraint(rows, price, lambda _: (parts, amounts))
            if isinstance(limit, PeakLimit):
                self.peaks[limit] = int(excess[0])

    def _in_blocks(self, shares: Ints, power_kw: Floats, blocks: list[RateLimit]) -> Ints:
        """[step, block]. A meter's power is the sum of its blocks, which so need no rows."""
        blocks, steps = sorted(blocks, key=lambda b: b.bound.values[0, 0]), len(self._hours)
        prices = np.cumsum([np.zeros(steps), *(b.scales(self.edges_s) for b in blocks)], axis=0)
        widths_kw = np.diff([0, *(block.bound.values[0, 0] for block in blocks), np.inf])
        kw, metered = self.matrix.columns(prices.T, widths_kw), self.matrix.rows(np.zeros(steps), 0)
        self.matrix.add(metered[:, None], kw, -1)
        self.matrix.add(metered[:, None], shares, power_kw)
        return kw
