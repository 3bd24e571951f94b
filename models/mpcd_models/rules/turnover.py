"""A tank's daily turnover: its highest volume less its lowest, as a share of the highest.

Short runs of a pump add nothing to that. Planners reach it through two target levels a day, a high
one and a low one. They stand at fixed times of day, so a receding horizon cannot put them off.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpcd_models.plant import Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.rules.limits import VolumeLimit
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.tank_band import with_margin
from mpcd_models.trajectory import Trajectory

FILL_H = 8
"""The hours from the low target to the high. A stagnant tank needs the rest to fall."""
TOLERANCE = 0.0005
SPARE = 0.005
"""Added to the turnover, and kept from the tank's ends as a share of its band."""


def daily_turnover(problem: Problem, run: Trajectory, k: int) -> Floats:
    """Tank k's turnover in each whole 24 h from second 0."""
    shares = []
    for end_s in range(DAY_S, _cycling_until_s(problem, k) + 1, DAY_S):
        seconds = run.edges_s.clip(end_s - DAY_S, end_s)
        volume_m3 = np.interp(seconds, run.edges_s, run.volume_m3[:, k]).clip(0)
        shares.append(np.ptp(volume_m3) / (volume_m3.max() or np.inf))
    return np.array(shares)


def check(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    for k, tank in enumerate(problem.plant.tanks):
        shares = daily_turnover(problem, run, k) if tank.min_turnover else np.ones(0)
        if shares.min(initial=1) < tank.min_turnover - TOLERANCE:
            text = f"turns over {shares.min():.1%} of its water on day {shares.argmin() + 1}"
            text += f", below its least, {tank.min_turnover:.1%}"
            yield Violation(
                "turnover",
                tank.name,
                f"tank {tank.name} {text}",
                second=DAY_S * int(shares.argmin()),
            )


def limits(problem: Problem) -> Iterator[VolumeLimit]:
    for k in (k for k, tank in enumerate(problem.plant.tanks) if tank.min_turnover):
        for side in (
            side for target in daily_targets(problem, k) for side in target.sides(problem)
        ):
            steering = replace(side, name="turnover", priority=Priority.OPERATING_RULE, message="")
            yield from with_margin(problem, steering)


def fullest_hour(hourly_prices: Floats) -> int:
    """From the 24 prices of a usual day: the end of its cheapest hours, as late as can be."""
    before = sum(np.roll(hourly_prices, h + 1) for h in range(FILL_H))
    # Under a flat price, tanks fill by night.
    from_dawn = np.abs(np.arange(24) - 6)
    return int(np.lexsort((from_dawn, -hourly_prices.round(9), np.round(before, 9)))[0])


def _cycling_until_s(problem: Problem, k: int) -> int:
    """A controller's plan spends its last hours, which never come, on reaching the end target."""
    homing = problem.past is not None and np.isfinite(problem.end_m3[k])
    return problem.duration_s - FILL_H * HOUR_S * int(homing)


def daily_targets(problem: Problem, k: int) -> Iterator[TankLimit]:
    tank = problem.plant.tanks[k]
    share = min(tank.min_turnover + SPARE, 1 - SPARE)
    if problem.past:
        middle_m3 = np.clip(problem.end_m3[k], tank.min_m3, tank.max_m3)
        high_s, high_m3 = problem.fullest_s, _fitted(tank, share, middle_m3 / (1 - share / 2))
    else:
        high_s, high_m3 = _through_start(problem, k, share)
    for second in range(high_s % DAY_S or DAY_S, problem.duration_s + 1, DAY_S):
        yield TankLimit(k, second, second, min_m3=high_m3)
    low_s = (high_s - FILL_H * HOUR_S) % DAY_S or DAY_S
    for second in range(low_s, _cycling_until_s(problem, k) + 1, DAY_S):
        yield TankLimit(k, second, second, max_m3=high_m3 * (1 - share))


def _fitted(tank: Tank, share: float, high_m3: float) -> float:
    """The nearest high target that has both targets inside the band."""
    spare_m3 = SPARE * tank.band_m3
    return float(min(max(high_m3, (tank.min_m3 + spare_m3) / (1 - share)), tank.max_m3 - spare_m3))


def _through_start(problem: Problem, k: int, share: float) -> tuple[int, float]:
    """A schedule that stands alone repeats, so an even rise and fall must pass through its start.

    Where the band leaves no room for that, the targets move by as few hours as will do.
    """
    tank, options = problem.plant.tanks[k], []
    for shift_h in range(-12, 12):
        high_s = problem.fullest_s + shift_h * HOUR_S
        fallen = np.interp(-high_s / HOUR_S % 24, [0, 24 - FILL_H, 24], [0, 1, 0])
        wanted_m3 = problem.initial_m3[k] / (1 - share * fallen)
        high_m3 = _fitted(tank, share, wanted_m3)
        options.append((abs(high_m3 - wanted_m3), abs(shift_h), high_s, high_m3))
    return min(options)[2:]
