"""The bill beyond a price per kWh, and the operator's rules, in the few forms that the search uses.

A gauge is what a charge or a rule looks at: the power of some pumps together, or a source's flow.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpcd_models.billing.bill import beyond_prices
from mpcd_models.billing.meter import Counted, Meter, Peak
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile, changed_rows
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.rules.turnover import steering_limits
from mpcd_models.trajectory import Trajectory


@dataclass(frozen=True)
class Threshold:
    """Power above `kw` has a price per kWh at every moment, as in a block, or breaks a cap."""

    gauge: int
    kw: float
    price: Profile
    """For a cap, 1 while it holds."""
    is_cap: bool = False


@dataclass(frozen=True)
class MeterPeak:
    gauge: int
    peak: Peak
    during: Profile

    @property
    def interval_h(self) -> float:
        return float((self.peak.counted.until_s - self.peak.counted.from_s).max() / HOUR_S)

    def above(self, kw: float, hours: float) -> Threshold:
        """As if power over `kw` for so long in all raised the peak by as much."""
        price = Profile(self.during.edges_s, self.during.values * self.peak.weight / hours)
        return Threshold(self.gauge, max(kw, self.peak.free_kw), price)


class _Tally(NamedTuple):
    gauge: int
    weight: Profile
    most: float
    price: float = np.nan


@dataclass(frozen=True)
class Tallies:
    """Weighted sums of a gauge over time, each with a most: tiers, and the rules for sources."""

    gauge: Ints
    weights: Profile
    """Per hour, with a column for each."""
    most: Floats
    price: Floats
    """Of each unit more; NaN for a rule."""

    def of(self, edges_s: Ints, readings: Floats) -> Floats:
        """From [interval, gauge]."""
        pieces_s = self.weights.edges_s
        amounts = Profile(edges_s, readings).mean_over(pieces_s)[:, self.gauge]
        return np.asarray(np.diff(pieces_s) / HOUR_S @ (amounts * self.weights.values))


@dataclass(frozen=True)
class Level:
    """One side of a tank limit, or of the margin inside it: sign * (volume - m3) >= 0."""

    tank: int
    from_s: int
    until_s: int
    sign: int
    m3: float
    is_margin: bool

    def seconds(self, edges_s: Ints) -> Ints:
        """Its ends, and the edges between."""
        inside_s = edges_s[(edges_s > self.from_s) & (edges_s < self.until_s)]
        return np.unique(np.concatenate([[self.from_s, self.until_s], inside_s]))

    def room_m3(self, run: Trajectory, seconds: Ints) -> Floats:
        volume_m3 = np.interp(seconds, run.edges_s, run.volume_m3[:, self.tank])
        return np.asarray(self.sign * (volume_m3 - self.m3))


class Terms:
    def __init__(self, problem: Problem) -> None:
        self._problem, plant = problem, problem.plant
        self._meters = [m for m in map(_payable, problem.meters) if m.blocks or m.tiers or m.peaks]
        sets = [m.stations for m in self._meters] + [cap.stations for cap in problem.power_caps]
        self._sets = list(dict.fromkeys(sets))
        pumps, sources = len(plant.stations), len(plant.sources)
        self._members = np.array(
            [[p in stations for stations in self._sets] for p in range(pumps)], dtype=float
        )
        self.wiring = tuple(map(tuple, self._members.tolist()))
        """By pump: pumps that differ in this cannot stand in for each other."""
        self.water_prices = np.array([source.cost_per_m3 for source in plant.sources])
        self.gauges = len(self._sets) + sources
        self.thresholds = list(self._thresholds())
        self.peaks = [
            MeterPeak(self._sets.index(meter.stations), peak, self._counting(peak.counted))
            for meter in self._meters
            for peak in meter.peaks
        ]
        self.tallies = _stacked([*self._tiers(), *self._source_rules()])
        self.levels = list(_levels(problem))
        self.charged = bool(self._meters or self.water_prices.any())
        self.ruled = bool(
            self.levels
            or problem.power_caps
            or (self.tallies and np.isnan(self.tallies.price).any())
        )
        hydraulics, changes_s = hydraulics_of(problem), _changes_s(problem.prices)
        periods_s = hydraulics.network.periods(hydraulics.offset_s or 0, problem.duration_s)[0]
        changes_s = changes_s[(changes_s > 0) & (changes_s < problem.duration_s)]
        self._prices_cut_runs = not np.isin(changes_s, periods_s).all()
        self.order_matters = bool(
            self.thresholds or self.peaks or not np.isin(changes_s, problem.edges_s).all()
        )
        """Whether it matters where in a step a run lies."""

    def readings(self, power_kw: Floats, source_m3h: Floats) -> Floats:
        """By gauge, along the last axis."""
        return np.concatenate([power_kw @ self._members, source_m3h], axis=-1)

    def prices_over(self, edges_s: Ints) -> Floats:
        """[interval, pump]. EPANET begins an interval with each period of its patterns."""
        prices = self._problem.prices
        return prices.mean_over(edges_s) if self._prices_cut_runs else prices.at(edges_s[:-1])

    def water_rate(self, source_m3h: Floats) -> Floats:
        """Per hour, along the last axis."""
        return np.asarray(np.maximum(source_m3h, 0) @ self.water_prices)

    def cost(self, run: Trajectory) -> float:
        cost = float(run.hours @ self.water_rate(run.source_m3h))
        for meter in self._meters:
            own_kw = run.power_kw[:, meter.stations].sum(axis=1, keepdims=True)
            cost += sum(c.cost for c in beyond_prices(meter, Profile(run.edges_s, own_kw)))
        return cost

    def window_edges_s(self) -> list[Ints]:
        """Where power starts or stops counting."""
        profiles = [t.price for t in self.thresholds] + [p.during for p in self.peaks]
        return [_changes_s(profile) for profile in profiles]

    def sum_edges_s(self) -> list[Ints]:
        """Where water or energy starts or stops counting towards a limit."""
        ends_s = [np.array([level.from_s, level.until_s]) for level in self.levels]
        ends_s += [self._problem.edges_s] if self._problem.plant.flow_weights.any() else []
        return ends_s + ([_changes_s(self.tallies.weights)] if self.tallies else [])

    def _during(self, from_s: int, until_s: int, value: float = 1.0) -> Profile:
        edges_s = np.unique([0, from_s, until_s, self._problem.duration_s])
        inside = (edges_s[:-1] >= from_s) & (edges_s[:-1] < until_s)
        return Profile(edges_s, value * inside[:, None])

    def _counting(self, counted: Counted) -> Profile:
        edges_s = np.unique(np.r_[0, counted.from_s, counted.until_s, self._problem.duration_s])
        return Profile.of_changes(edges_s, 1.0 * np.isin(edges_s[:-1], counted.from_s)[:, None])

    def _thresholds(self) -> Iterator[Threshold]:
        for meter in self._meters:
            for block in meter.blocks:
                yield Threshold(self._sets.index(meter.stations), block.above_kw, block.price)
        for cap in self._problem.power_caps:
            during, kw = self._during(cap.from_s, cap.until_s), cap.max_kw + TOLERANCE_M3
            yield Threshold(self._sets.index(cap.stations), kw, during, is_cap=True)

    def _tiers(self) -> Iterator[_Tally]:
        for meter in self._meters:
            for tier in meter.tiers:
                gauge = self._sets.index(meter.stations)
                yield _Tally(gauge, self._counting(tier.counted), tier.free_kwh, tier.price)

    def _source_rules(self) -> Iterator[_Tally]:
        problem, first = self._problem, len(self._sets)
        for cap in problem.source_caps:
            during = self._during(cap.from_s, cap.until_s)
            yield _Tally(first + cap.source, during, cap.max_m3 + TOLERANCE_M3)
        means = np.diag(1 / problem.step_hours)
        for gauge, source in enumerate(problem.plant.sources, first):
            rows = [(-mean, -source.min_flow_m3h) for mean in means if source.min_flow_m3h]
            if np.isfinite(source.max_change_m3h):
                changes = [(now - before, 0.0) for before, now in pairwise(means)]
                if not problem.past:
                    changes.append((means[0] - means[-1], 0.0))
                elif source.name in problem.past.source_m3h:
                    changes.append((means[0], problem.past.source_m3h[source.name]))
                for sign in (1, -1):
                    rows += [(sign * w, source.max_change_m3h + sign * m3h) for w, m3h in changes]
            for weight, most in rows:
                yield _Tally(gauge, Profile(problem.edges_s, weight[:, None]), most + TOLERANCE_M3)


def _payable(meter: Meter) -> Meter:
    """Without what no schedule changes, and without rebates for drawing more."""
    return replace(
        meter,
        blocks=tuple(block for block in meter.blocks if block.price.values.min() >= 0),
        tiers=tuple(tier for tier in meter.tiers if tier.price > 0),
        peaks=tuple(peak for peak in meter.peaks if peak.weight > 0),
        fixed=(),
    )


def _changes_s(profile: Profile) -> Ints:
    return np.asarray(profile.edges_s[changed_rows(profile.values)])


def _stacked(tallies: list[_Tally]) -> Tallies | None:
    if not tallies:
        return None
    gauges, weights, most, prices = zip(*tallies, strict=True)
    edges_s = np.unique(np.concatenate([weight.edges_s for weight in weights]))
    columns = np.hstack([weight.at(edges_s[:-1]) for weight in weights])
    return Tallies(np.array(gauges), Profile(edges_s, columns), np.array(most), np.array(prices))


def _levels(problem: Problem) -> Iterator[Level]:
    plant = problem.plant
    for limit in steering_limits(problem):
        k, margin_m3 = limit.tank, problem.margin_m3[limit.tank]
        for sign, m3, far_m3 in (
            (1, limit.min_m3, plant.max_m3[k]),
            (-1, limit.max_m3, plant.min_m3[k]),
        ):
            if not np.isfinite(m3):
                continue
            yield Level(k, limit.from_s, limit.until_s, sign, m3 - sign * TOLERANCE_M3, False)
            # It may take half of the room that is left, so as not to press on the other end.
            if (kept_m3 := min(margin_m3, sign * (far_m3 - m3) / 2)) > 0:
                yield Level(k, limit.from_s, limit.until_s, sign, m3 + sign * kept_m3, True)
