"""Settings of one tank that may raise chlorine, in the order in which to try them."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd_models.plant import Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.turnover import daily_targets

TOPS = (0.55, 0.15)
"""Lowered tops, as shares of the way from what a tank must hold to the most that it held."""
TURNOVER = 0.9
"""The turnover to try, as a share of the greatest that the band allows."""
HEAVIER = 3
SOONER_S = 5 * HOUR_S
"""A tank that is drained reaches its low level so much sooner than its turnover asks."""


@dataclass(frozen=True)
class Levers:
    """None leaves a setting as the site has it. All are rounded as a site file would give them."""

    max_level_m: float | None = None
    flow_weight: float | None = None
    min_turnover: float | None = None
    low_level_m: float | None = None
    low_at: tuple[datetime, ...] = ()
    """The tank is no higher than `low_level_m` at these moments, and again every 24 h."""

    def applied(self, tank: Tank) -> Tank:
        return replace(
            tank,
            max_m3=tank.shape.volume_m3(self.max_level_m) if self.max_level_m else tank.max_m3,
            flow_weight=self.flow_weight or tank.flow_weight,
            min_turnover=self.min_turnover or tank.min_turnover,
        )


def with_levers(problem: Problem, levers: dict[int, Levers]) -> Problem:
    tanks = (levers.get(k, Levers()).applied(tank) for k, tank in enumerate(problem.plant.tanks))
    ceilings = (
        TankLimit(k, second, second, max_m3=problem.plant.tanks[k].shape.volume_m3(own.low_level_m))
        for k, own in levers.items()
        if own.low_level_m
        for moment in own.low_at
        for second in range(
            int((moment - problem.start).total_seconds()), problem.duration_s, DAY_S
        )
    )
    plant = replace(problem.plant, tanks=tuple(tanks))
    return replace(problem, plant=plant, site_rules=(*problem.site_rules, *ceilings))


def ladder(problem: Problem, k: int, volume_m3: Floats, stale: bool, per_m3: float) -> list[Levers]:
    """The levers to try on tank `k`, in order.

    `volume_m3` is the tank's course without levers, and `per_m3` what a m3 of demand costs.

    A `stale` tank is short of chlorine itself, and must hold its water for less time. The water of
    any other falls short on its way out, so less of it should pass through the tank at all.
    """
    tank = problem.plant.tanks[k]
    lower, lowest = (_top_m(problem, k, float(volume_m3.max()), share) for share in TOPS)
    top_m3 = Levers(lowest).applied(tank).max_m3
    turnover = round(TURNOVER * (1 - (tank.min_m3 + problem.margin_m3[k]) / top_m3), 2)
    weight, heavy = (float(f"{tank.flow_weight + n * per_m3:.2g}") for n in (1, HEAVIER))
    cycled = Levers(lowest, min_turnover=float(turnover) if turnover > tank.min_turnover else None)
    steadied = Levers(flow_weight=weight)
    steps = (
        [cycled, Levers(lowest), steadied] if stale else [steadied, Levers(lowest, heavy), cycled]
    )
    return [levers for levers in dict.fromkeys([Levers(lower), *steps]) if levers != Levers()]


def stronger(problem: Problem, k: int, levers: Levers) -> Levers | None:
    """What to try in place of the rest of the ladder, where these helped but not enough."""
    if levers.flow_weight:
        return replace(levers, flow_weight=float(f"{HEAVIER * levers.flow_weight:.2g}"))
    if not levers.min_turnover or any(limit.tank == k for limit in problem.rules_of(TankLimit)):
        return None
    targets = daily_targets(with_levers(problem, {k: levers}), k)
    low = next((target for target in targets if target.max_m3 < np.inf), None)
    if not low or low.from_s <= SOONER_S:
        return None
    level_m = round(float(problem.plant.tanks[k].shape.level_m(low.max_m3)), 2)
    moments = (problem.start + timedelta(seconds=low.from_s - s) for s in (SOONER_S, 0))
    return Levers(levers.max_level_m, low_level_m=level_m, low_at=tuple(moments))


def _top_m(problem: Problem, k: int, highest_m3: float, share: float) -> float | None:
    """None where no top below `highest_m3` leaves room for the tank's other limits."""
    tank = problem.plant.tanks[k]
    reserves_m3 = [limit.min_m3 for limit in problem.rules_of(TankLimit) if limit.tank == k]
    cycle_m3 = (tank.min_m3 + problem.margin_m3[k]) / (1 - tank.min_turnover)
    needed_m3 = max(problem.initial_m3[k], problem.end_m3[k], cycle_m3, *reserves_m3)
    needed_m3 += problem.margin_m3[k]
    level_m = round(float(tank.shape.level_m(needed_m3 + share * (highest_m3 - needed_m3))), 2)
    fits = needed_m3 < tank.shape.volume_m3(level_m) < min(highest_m3, tank.max_m3)
    return level_m if fits else None
