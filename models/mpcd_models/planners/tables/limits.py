"""Soft limits, and the price of breaking each."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd_models.planners.tables.choices import Choice
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.rules.turnover import steering_limits
from mpcd_models.violations import planned_top_m3


@dataclass(frozen=True)
class Band:
    """Volumes to stay between, with the penalty per m3 and step outside them."""

    low_m3: Floats
    high_m3: Floats
    low_penalty: float
    high_penalty: float


@dataclass(frozen=True)
class Mark:
    """A bound on one tank at `share` of the way through a step. `sign` is 1 for a least volume."""

    tank: int
    step: int
    share: float
    sign: int
    volume_m3: float
    penalty: float


@dataclass(frozen=True)
class Limits:
    """From dearest: empty tank or zone, overflow, source, run times, rules, starts, end, margin."""

    bands: tuple[Band, ...]
    marks: tuple[Mark, ...]
    supply_penalty: float
    source_penalty: float
    rule_penalty: float
    """Per m3/h or kW and step, or per m3."""
    time_penalty: float
    """Per step that a run or rest lacks."""
    start_penalty: float
    end_penalty: float
    """Per m3."""
    end_credit: Floats | None = None
    """By tank: what a m3 above the end target is worth."""

    @cached_property
    def _marks_at(self) -> dict[tuple[int, int], list[Mark]]:
        """A search knows the ends of steps only, so a mark inside a step binds both."""
        marks = defaultdict(list)
        for mark in self.marks:
            for t in range(mark.step - (mark.share < 1), mark.step + 1):
                marks[mark.tank, t].append(mark)
        return marks

    def tank_penalty(self, k: int, t: int, volume_m3: Floats, end_m3: float | None) -> Floats:
        """For one tank at the end of a step; `end_m3` is given for the last step."""
        penalty = np.zeros_like(volume_m3)
        for mark in self._marks_at.get((k, t), ()):
            penalty += mark.penalty * np.maximum(mark.sign * (mark.volume_m3 - volume_m3), 0)
        for band in self.bands:
            penalty += band.low_penalty * np.maximum(band.low_m3[k] - volume_m3, 0)
            penalty += band.high_penalty * np.maximum(volume_m3 - band.high_m3[k], 0)
        if end_m3 is not None:
            penalty += self.end_penalty * np.maximum(end_m3 - volume_m3, 0)
            if self.end_credit is not None:
                penalty -= self.end_credit[k] * np.maximum(volume_m3 - end_m3, 0)
        return penalty


def limits(problem: Problem, groups: list[Choice]) -> Limits:
    plant = problem.plant
    # A breach just large enough to be reported must cost more than any one step of pumping.
    dearest_step = sum(np.abs(g.cost).max() + g.start_cost * len(g.pumps) for g in groups) or 1.0
    flows_m3h = sum(np.abs(group.tank_m3h).max(axis=0) for group in groups)
    dearest_step += np.sum(flows_m3h * plant.flow_weights) * problem.step_hours.max()
    breach = float((dearest_step + _dearest_charges(problem, groups)) / TOLERANCE_M3)
    top_m3 = planned_top_m3(problem)
    # No end target is worth a short run or rest, so what does outrank those must be dearer still.
    grave = breach * (100 if any(group.timed for group in groups) else 1)
    bands = [Band(plant.min_m3, top_m3, 30 * grave, 10 * grave)]
    marks = list(_marks(problem, np.zeros(len(plant.tanks)), 2 * breach))
    if (margin_m3 := problem.margin_m3).any():
        # Dipping a tenth of the way into the smallest margin is worth one such step.
        caution = min(float(10 * dearest_step / margin_m3[margin_m3 > 0].min()), breach / 10)
        bands.append(Band(plant.min_m3 + margin_m3, top_m3 - margin_m3, caution, caution))
        marks += _marks(problem, margin_m3, caution)
    return Limits(
        tuple(bands),
        tuple(marks),
        supply_penalty=30 * grave,
        source_penalty=3 * grave,
        rule_penalty=2 * breach,
        time_penalty=float(breach * plant.band_m3.max()),
        start_penalty=float(breach * plant.band_m3.min() / 100),
        end_penalty=breach,
    )


def _dearest_charges(problem: Problem, groups: list[Choice]) -> float:
    """The most that one step can add to the bill beyond its prices."""
    most_kw, dearest = sum(group.power_kw.max(axis=0) for group in groups), 0.0
    for meter in problem.meters:
        per_kwh = [block.price.values.max() for block in meter.blocks]
        per_kwh += [tier.price for tier in meter.tiers]
        per_kw = [peak.weight for peak in meter.peaks]
        per_kw += [price * problem.step_hours.max() for price in per_kwh]
        dearest += np.maximum(per_kw, 0).sum() * np.take(most_kw, meter.stations).sum()
    return dearest


def _marks(problem: Problem, margin_m3: Floats, penalty: float) -> Iterator[Mark]:
    """Volume is linear within a step, so a limit holds if it does at its own ends and at edges."""
    edges_s = problem.edges_s
    for limit in steering_limits(problem):
        inside_s = edges_s[(edges_s > limit.from_s) & (edges_s < limit.until_s)].tolist()
        for second in sorted({limit.from_s, *inside_s, limit.until_s} - {0}):
            t = int(np.searchsorted(edges_s, second)) - 1
            share = float((second - edges_s[t]) / (edges_s[t + 1] - edges_s[t]))
            for sign, m3 in ((1, limit.min_m3), (-1, limit.max_m3)):
                if np.isfinite(m3):
                    careful_m3 = float(m3 + sign * margin_m3[limit.tank])
                    yield Mark(limit.tank, t, share, sign, careful_m3, penalty)
