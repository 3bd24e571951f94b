"""Soft limits, ranked as in the table MILP: empty, overflow, the rules, the end, the margin."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.planners.city.duties import Duties
from mpcd_models.planners.city.steps import largest_m3h, slot_s
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints
from mpcd_models.violations import planned_top_m3

EMPTY, SUPPLY, OVERFLOW, RULE, END, MARGIN = 30.0, 30.0, 10.0, 3.0, 1.0, 0.1
"""Multiples of the price of a breach."""
ROOM_SLOTS, MOST_ROOM = 2, 0.15
"""Room for whole pumps: so many slots of the largest one, up to this share of a tank's band."""


@dataclass(frozen=True)
class Limit:
    """penalty = rank * max(side * (volume - volume_m3), 0)"""

    side: int
    """-1 for a floor, 1 for a ceiling."""
    volume_m3: Floats
    """[step, tank], at the end of the step; infinite where there is no limit."""
    rank: float


def tank_limits(problem: Problem, edges_s: Ints, leeway_m3: float = 0.0) -> list[Limit]:
    plant, ends_s = problem.plant, edges_s[1:]
    zero = np.zeros((len(ends_s), len(plant.tanks)))
    top_m3 = planned_top_m3(problem)
    reserve_m3, ceiling_m3, end_m3 = zero - np.inf, zero + np.inf, zero - np.inf
    end_m3[-1] = problem.end_m3
    for limit in problem.tank_limits:
        at = (ends_s >= limit.from_s) & (ends_s <= limit.until_s), limit.tank
        reserve_m3[at] = np.maximum(reserve_m3[at], limit.min_m3)
        ceiling_m3[at] = np.minimum(ceiling_m3[at], limit.max_m3)
    sides = [
        (-1, zero + plant.min_m3, EMPTY),
        (1, zero + top_m3, OVERFLOW),
        (-1, reserve_m3, RULE),
        (1, ceiling_m3, RULE),
        (-1, end_m3, END),
    ]
    if problem.margin_m3.any():
        sides.append((-1, zero + plant.min_m3 + problem.margin_m3, MARGIN))
        sides.append((1, zero + top_m3 - problem.margin_m3, MARGIN))
    return [
        Limit(side, m3 + side * leeway_m3, rank)
        for side, m3, rank in sides
        if np.isfinite(m3).any()
    ]


def with_room(problem: Problem, limits: list[Limit], rank: float) -> list[Limit]:
    """Adds a band inside all others, since whole pumps cannot follow a limit exactly."""
    plant = problem.plant
    room_m3 = np.minimum(
        largest_m3h(problem) * ROOM_SLOTS * slot_s(problem) / HOUR_S,
        MOST_ROOM * plant.band_m3,
    )
    low_m3 = np.max([limit.volume_m3 for limit in limits if limit.side < 0], axis=0)
    high_m3 = np.min([limit.volume_m3 for limit in limits if limit.side > 0], axis=0)
    room = np.clip((high_m3 - low_m3) / 2, 0, room_m3)
    return [*limits, Limit(-1, low_m3 + room, rank), Limit(1, high_m3 - room, rank)]


def dearest_m3(problem: Problem, duties: Duties, peak_hours: float = np.inf) -> float:
    """What one pump can charge for a m3, if it sets new peaks by pumping it in `peak_hours`."""
    plant = problem.plant
    per_kwh = np.abs(problem.prices.values).max(axis=0)
    for meter in problem.meters:
        per_kwh[list(meter.stations)] += (
            sum(np.abs(block.price.values).max() for block in meter.blocks)
            + sum(abs(tier.price) for tier in meter.tiers)
            + sum(abs(peak.weight) for peak in meter.peaks) / peak_hours
        )
    kwh_per_m3 = duties.power_kw / np.maximum(duties.flow_m3h, 1e-9)
    water = max((source.cost_per_m3 for source in plant.sources), default=0.0)
    weights = 2 * plant.flow_weights.max()
    return float((kwh_per_m3 * per_kwh[duties.station]).max() + water + weights) or 1.0
