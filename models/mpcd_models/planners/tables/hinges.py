"""Charges and rules on power and flow, all in one form:

    cost = price * max(sum_t weight[t] * q[t] - bound, 0)

q[t] is a total over stations in step t, such as a meter's power or a source's flow. A block, a tier
and a broken rule each cost one such hinge. A peak charge costs the greatest of its hinges, one for
each averaging interval (Błaszczyk et al. 2012, equations 15 to 20).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd_models.billing.meter import Meter
from mpcd_models.planners.tables.choices import Choice
from mpcd_models.planners.tables.limits import Limits
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints

NO_PEAK = -1


@dataclass(frozen=True)
class Hinge:
    total: int
    """Which of `Hinges.totals` it is on."""
    steps: Ints
    weights: Floats
    bound: float
    price: float
    billed: bool
    """Or else a penalty or a flow weight."""
    peak: int = NO_PEAK


@dataclass(frozen=True)
class Hinges:
    totals: list[Floats]
    """For each group, [state, total]: what it adds."""
    rows: list[Hinge]
    peaks: int

    @cached_property
    def adders(self) -> list[list[int]]:
        """For each total, the groups that add to it."""
        columns = range(self.totals[0].shape[1])
        return [[g for g, own in enumerate(self.totals) if own[:, c].any()] for c in columns]

    def is_local(self, row: Hinge) -> bool:
        """One group's state in one step settles it, so that it amounts to a cost of that state."""
        return len(row.steps) == 1 and len(self.adders[row.total]) == 1

    @cached_property
    def peak_prices(self) -> Floats:
        return np.array([self.of_peak(peak)[0].price for peak in range(self.peaks)])

    def of_peak(self, peak: int) -> list[Hinge]:
        return [row for row in self.rows if row.peak == peak]


class _Builder:
    def __init__(self, problem: Problem, groups: list[Choice]) -> None:
        self.problem, self._groups = problem, groups
        self.columns: list[list[Floats]] = []
        self.rows: list[Hinge] = []
        self.peaks = 0

    def power(self, stations: tuple[int, ...]) -> int:
        self.columns.append([g.power_kw[:, stations].sum(axis=1) for g in self._groups])
        return len(self.columns) - 1

    def flow(self, by_station: Floats) -> int:
        self.columns.append([g.flow_m3h @ by_station for g in self._groups])
        return len(self.columns) - 1

    def add(
        self,
        total: int,
        by_step: Floats,
        bound: float,
        price: float,
        *,
        billed: bool = False,
        peak: int = NO_PEAK,
    ) -> None:
        """Unless no schedule could reach the bound."""
        steps = np.flatnonzero(by_step)
        low, high = (sum(end(own) for own in self.columns[total]) for end in (np.min, np.max))
        if price > 0 and np.maximum(by_step * low, by_step * high).sum() > bound:
            self.rows.append(
                Hinge(total, steps, by_step[steps], float(bound), float(price), billed, peak)
            )

    def hours_in(self, from_s: int, until_s: int) -> Floats:
        return np.asarray(np.diff(np.clip(self.problem.edges_s, from_s, until_s)) / HOUR_S)

    @cached_property
    def each_step(self) -> Floats:
        return np.eye(len(self.problem.step_hours))


def hinges(problem: Problem, groups: list[Choice], limits: Limits) -> Hinges:
    builder = _Builder(problem, groups)
    for meter in problem.meters:
        _add_charges(builder, meter)
    for cap in problem.power_caps:
        total = builder.power(cap.stations)
        for step in builder.each_step[builder.hours_in(cap.from_s, cap.until_s) > 0]:
            builder.add(total, step, cap.max_kw, limits.rule_penalty)
    _add_sources(builder, limits)
    _add_supply(builder, limits)
    _add_tank_flows(builder)
    totals = [
        np.reshape([column[g] for column in builder.columns], (-1, len(group.running))).T
        for g, group in enumerate(groups)
    ]
    return Hinges(totals, builder.rows, builder.peaks)


def _add_charges(builder: _Builder, meter: Meter) -> None:
    problem, total = builder.problem, builder.power(meter.stations)
    for block in meter.blocks:
        prices = block.price.mean_over(problem.edges_s)[:, 0] * problem.step_hours
        for step, price in zip(builder.each_step, prices, strict=True):
            builder.add(total, step, block.above_kw, price, billed=True)
    for tier in meter.tiers:
        hours = tier.counted.overlap_s(problem.edges_s).sum(axis=0) / HOUR_S
        builder.add(total, hours, tier.free_kwh, tier.price, billed=True)
    for peak in meter.peaks:
        before = len(builder.rows)
        for weights in peak.counted.mean_weights(problem.edges_s):
            builder.add(total, weights, peak.free_kw, peak.weight, billed=True, peak=builder.peaks)
        builder.peaks += len(builder.rows) > before


def _add_sources(builder: _Builder, limits: Limits) -> None:
    problem, price = builder.problem, limits.rule_penalty
    for j, source in enumerate(problem.plant.sources):
        total, steps = builder.flow(problem.plant.from_sources[:, j]), builder.each_step
        for step in steps if np.isfinite(source.max_flow_m3h) else ():
            builder.add(total, step, source.max_flow_m3h, limits.source_penalty)
        for step in steps if source.min_flow_m3h else ():
            builder.add(total, -step, -source.min_flow_m3h, price)
        for cap in (cap for cap in problem.source_caps if cap.source == j):
            builder.add(total, builder.hours_in(cap.from_s, cap.until_s), cap.max_m3, price)
        if not np.isfinite(source.max_change_m3h):
            continue
        # A schedule that stands alone repeats.
        changes = [(change, 0.0) for change in steps - np.roll(steps, 1, axis=0)]
        if problem.past:
            before_m3h = problem.past.source_m3h.get(source.name)
            changes[:1] = [] if before_m3h is None else [(steps[0], before_m3h)]
        for change, base_m3h in changes:
            for sign in (1, -1):
                builder.add(total, sign * change, source.max_change_m3h + sign * base_m3h, price)


def _add_tank_flows(builder: _Builder) -> None:
    """What a tank gains in a step, and what it loses, each cost its flow weight."""
    problem = builder.problem
    for k in np.flatnonzero(weights := problem.plant.flow_weights):
        total = builder.flow(problem.plant.into_zones[:, k])
        for hours, demand_m3 in zip(
            np.diag(problem.step_hours), problem.step_demand_m3[:, k], strict=True
        ):
            for sign in (1, -1):
                builder.add(total, sign * hours, sign * demand_m3, weights[k])


def _add_supply(builder: _Builder, limits: Limits) -> None:
    problem = builder.problem
    for z, into in enumerate(problem.plant.into_direct.T):
        total, most_m3h = builder.flow(into), problem.most_direct_m3h(problem.edges_s)[:, z]
        for step, need_m3h in zip(builder.each_step, most_m3h, strict=True):
            builder.add(total, -step, -need_m3h, limits.supply_penalty)
