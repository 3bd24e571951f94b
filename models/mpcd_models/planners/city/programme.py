"""The LP of Błaszczyk et al. 2012, with every charge and rule. docs/city.md has the equations.

u[t,c] is the share of step t for which column c runs: a duty in their problem 2, and a whole
station in their problem 1.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.billing.meter import Meter
from mpcd_models.planners.city.duties import Duties
from mpcd_models.planners.city.limits import RULE, SUPPLY, Limit, dearest_m3
from mpcd_models.planners.city.steps import counts
from mpcd_models.planners.matrix import Matrix
from mpcd_models.plant import Source
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, Profile, during

BREACH = 50
"""Times the dearest m3 of one pump, so more than any chain of them charges."""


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
    """`leeway` widens the rules by what the evaluator lets pass, in m3, m3/h or kW."""

    def __init__(
        self,
        problem: Problem,
        duties: Duties,
        edges_s: Ints,
        columns: Columns,
        limits: list[Limit],
        leeway: float = 0.0,
    ) -> None:
        self.problem, self.edges_s, self.columns, self._leeway = problem, edges_s, columns, leeway
        self.matrix, self._hours = Matrix(), np.diff(edges_s) / HOUR_S
        self.breach = BREACH * dearest_m3(problem, duties, float(np.median(self._hours)))
        self.peaks: dict[tuple[int, int], int] = {}
        """By meter and peak, the column of the kW above those that are free."""
        self.shares = self._add_shares()
        self._add_tanks(limits)
        for m, meter in enumerate(problem.meters):
            self._add_charges(m, meter)
        self._add_sources()
        self._add_power_caps()
        self._add_supply()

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

    def _add_tanks(self, limits: list[Limit]) -> None:
        """A volume is the sum of its layers between the limits, each at its own penalty.

        Layers count up and down from the lowest volume at which the penalty is least.
        """
        problem, matrix, columns = self.problem, self.matrix, self.columns
        marks_m3 = np.array([limit.volume_m3 for limit in limits])
        order = marks_m3.argsort(axis=0)
        ranks = np.array([limit.rank for limit in limits])
        falling = sum(limit.rank for limit in limits if limit.side < 0)
        slopes = np.concatenate([marks_m3[:1].clip(0, 0), ranks[order].cumsum(axis=0)]) - falling
        slopes = slopes.round(9)
        marks_m3 = np.take_along_axis(marks_m3, order, axis=0)
        base_m3 = np.take_along_axis(marks_m3, (slopes < 0).sum(axis=0)[None] - 1, axis=0)[0]
        with np.errstate(invalid="ignore"):
            depths_m3 = np.diff(marks_m3, axis=0, prepend=-np.inf, append=np.inf)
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

    def weigh_tank_flows(self) -> None:
        """What a tank gains in a step, and what it loses, each cost its flow weight."""
        plant, steps = self.problem.plant, np.arange(len(self._hours))
        demand_m3h = self.problem.demand_m3h.mean_over(self.edges_s)
        for k in np.flatnonzero(plant.flow_weights):
            rows = self.matrix.rows(demand_m3h[:, k], demand_m3h[:, k])
            into = plant.into_zones[self.columns.station, k]
            self._add_sum(rows, steps, into * self.columns.flow_m3h)
            for sign in (1, -1):
                surplus_m3h = self.matrix.columns(plant.flow_weights[k] * self._hours)
                self.matrix.add(rows, surplus_m3h, sign)

    def _add_charges(self, m: int, meter: Meter) -> None:
        """A meter's power is the sum of its blocks. Charges with a negative price are left out."""
        matrix, edges_s, hours = self.matrix, self.edges_s, self._hours
        blocks = sorted(meter.blocks, key=lambda block: block.above_kw)
        extra = [np.zeros(len(hours)), *(b.price.mean_over(edges_s)[:, 0].clip(0) for b in blocks)]
        widths_kw = np.diff([0, *(block.above_kw for block in blocks), np.inf])
        kw = matrix.columns((np.cumsum(extra, axis=0) * hours).T, widths_kw)
        metered = matrix.rows(np.zeros(len(hours)), 0)
        matrix.add(metered[:, None], kw, -1)
        self._add_sum(metered, np.arange(len(hours)), self._kw(meter.stations))
        for tier in (tier for tier in meter.tiers if tier.price > 0):
            row, inside = matrix.rows(-np.inf, tier.free_kwh), counts(tier.counted, edges_s)
            matrix.add(row, kw[inside], hours[inside, None])
            matrix.add(row, matrix.columns(tier.price), -1)
        for j, peak in enumerate(meter.peaks):
            if peak.weight > 0:
                # The mean over whole intervals is at most their peak; that over part of one is not.
                t = np.flatnonzero(counts(peak.counted, edges_s))
                span = np.isin(edges_s[t], peak.counted.from_s).cumsum() - 1
                span_hours = np.bincount(span, hours[t])
                rows = matrix.rows(-np.inf, np.full(len(span_hours), peak.free_kw))
                matrix.add(rows[span, None], kw[t], (hours[t] / span_hours[span])[:, None])
                self.peaks[m, j] = int(matrix.columns(peak.weight))
                matrix.add(rows, self.peaks[m, j], -1)

    def _add_sources(self) -> None:
        problem, matrix, leeway = self.problem, self.matrix, self._leeway
        plant, steps, penalty = problem.plant, np.arange(len(self._hours)), RULE * self.breach
        drawn_m3h = plant.from_sources[self.columns.station].T * self.columns.flow_m3h
        for cap in problem.source_caps:
            t = np.flatnonzero(during(cap.from_s, cap.until_s, self.edges_s))
            row = matrix.rows(-np.inf, cap.max_m3 + leeway, penalty)
            self._add_sum(np.full(len(t), row), t, drawn_m3h[cap.source], self._hours[t])
        for source, m3h in zip(plant.sources, drawn_m3h, strict=True):
            if m3h.sum() > source.max_flow_m3h:
                most = np.full(len(steps), source.max_flow_m3h + leeway)
                self._add_sum(matrix.rows(-np.inf, most, penalty), steps, m3h)
            if source.min_flow_m3h or source.max_change_m3h < np.inf:
                self._add_mean_flows(source, m3h)

    def _add_mean_flows(self, source: Source, m3h: Floats) -> None:
        """The least flow and the greatest change are of means over the problem's own steps."""
        problem, matrix, leeway = self.problem, self.matrix, self._leeway
        past, steps, penalty = problem.past, np.arange(len(self._hours)), RULE * self.breach
        means_s = np.intersect1d(problem.edges_s, self.edges_s)
        mean = np.searchsorted(means_s, self.edges_s[:-1], side="right") - 1
        part = np.diff(self.edges_s) / np.diff(means_s)[mean]
        spanned = np.diff(np.searchsorted(problem.edges_s, means_s))
        if source.min_flow_m3h:
            least = np.full(len(spanned), source.min_flow_m3h - leeway)
            self._add_sum(matrix.rows(least, np.inf, penalty)[mean], steps, m3h, part)
        if source.max_change_m3h < np.inf:
            # So many changes lie between the first step of one mean and the last of the next.
            changes = spanned + np.r_[1 if past else spanned[-1], spanned[:-1]] - 1
            most, before = (source.max_change_m3h + leeway) * changes, np.zeros(len(spanned))
            if past:
                before[0] = past.source_m3h.get(source.name, 0)
                most[0] = most[0] if source.name in past.source_m3h else np.inf
            rows = matrix.rows(before - most, before + most, penalty)
            self._add_sum(rows[mean], steps, m3h, part)
            t = steps[mean + 1 < len(rows)] if past else steps
            self._add_sum(rows[(mean[t] + 1) % len(rows)], t, -m3h, part[t])

    def _add_power_caps(self) -> None:
        for cap in self.problem.power_caps:
            t = np.flatnonzero(during(cap.from_s, cap.until_s, self.edges_s))
            kw = self._kw(cap.stations)
            m3h_per_kw = self.columns.flow_m3h[kw > 0].sum() / (kw.sum() or 1)
            most = np.full(len(t), cap.max_kw + self._leeway)
            self._add_sum(self.matrix.rows(-np.inf, most, RULE * self.breach * m3h_per_kw), t, kw)

    def _add_supply(self) -> None:
        problem, columns = self.problem, self.columns
        if problem.plant.direct_zones:
            seconds = problem.demand_m3h.edges_s
            need_m3h = Profile(seconds, problem.direct_m3h(seconds[:-1])).mean_over(self.edges_s)
            rows = self.matrix.rows(need_m3h.T - self._leeway, np.inf, SUPPLY * self.breach)
            for own, into in zip(rows, problem.plant.into_direct[columns.station].T, strict=True):
                self._add_sum(own, np.arange(len(own)), into * columns.flow_m3h)

    def _kw(self, stations: tuple[int, ...]) -> Floats:
        return np.asarray(np.isin(self.columns.station, stations) * self.columns.power_kw)

    def _add_sum(
        self, rows: Ints, t: Ints, per_column: Floats, weight: Floats | float = 1.0
    ) -> None:
        """To each row, weight * sum_c per_column[c] u[t,c] of its step."""
        c = np.flatnonzero(per_column)
        self.matrix.add(rows[:, None], self.shares[t[:, None], c], np.outer(weight, per_column[c]))
