"""Each tank stays in its band, a margin inside it, and ends no lower than its target.

min + margin <= volume(t) <= max - margin,    volume(end) >= target
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpcd_models.plant import LEVEL_TOLERANCE_M
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.rules.limits import LOWER, TOLERANCE_M3, UPPER, Quantity, VolumeLimit
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.trajectory import Trajectory

KINDS = {
    "tank_low": (LOWER, Priority.SUPPLY, "falls to {}, below its minimum of {}"),
    "tank_high": (UPPER, Priority.DAMAGE, "rises to {}, above its maximum of {}"),
    "tank_end": (LOWER, Priority.END_TARGET, "ends at {}, below its target of {}"),
}


def bounds_m3(problem: Problem) -> Floats:
    """[kind, tank]; infinite where there is none."""
    plant, never_full = problem.plant, problem.rules.never_full
    if not (hydraulics := problem.hydraulics):
        top_m3 = plant.max_m3 - 2 * TOLERANCE_M3 * never_full
        return np.array([plant.min_m3, top_m3, problem.end_m3])
    # EPANET shuts a tank at its floor and top. To touch the floor is to run dry; to rest full is
    # no fault, since the water goes elsewhere, unless the tank spills it.
    rows = []
    # A controller keeps its margin even from a brim that the own controls touch without a spill.
    spilling = hydraulics.must_not_fill - (
        set() if problem.margin_m3.any() else hydraulics.brim_full
    )
    for tank, built, end in zip(plant.tanks, hydraulics.network.tanks, problem.end_m3, strict=True):
        low, high = (tank.raised(tank.min_m3, LEVEL_TOLERANCE_M), np.inf)
        if never_full or tank.max_m3 < built.max_m3 or tank.name in spilling:
            high = tank.raised(tank.max_m3, -LEVEL_TOLERANCE_M)
        end = tank.raised(end, -LEVEL_TOLERANCE_M) if np.isfinite(end) else end
        rows.append((-np.inf if tank.name in hydraulics.may_empty else low, high, end))
    return np.array(rows).T


def within(problem: Problem, bounds: Floats) -> Iterator[VolumeLimit]:
    """The limits that keep tanks within `bounds`, which are those of `bounds_m3` or narrower."""
    for (name, (side, priority, _)), own_m3 in zip(KINDS.items(), bounds, strict=True):
        for k in np.flatnonzero(np.isfinite(own_m3)).tolist():
            yield VolumeLimit(
                name=name,
                quantity=Quantity("volume_m3", (k,)),
                side=side,
                bound=float(own_m3[k]),
                from_s=problem.duration_s if name == "tank_end" else 0,
                until_s=problem.duration_s,
                priority=priority,
                tolerance=0 if problem.hydraulics else TOLERANCE_M3,
            )


def with_margin(problem: Problem, limit: VolumeLimit) -> Iterator[VolumeLimit]:
    """The margin takes at most half of the room left, so as not to press on the other end."""
    yield limit
    tank, priority = problem.plant.tanks[limit.tank], limit.priority or Priority.END_TARGET
    room_m3 = limit.bound - tank.min_m3 if limit.side == UPPER else tank.max_m3 - limit.bound
    if (margin_m3 := min(problem.margin_m3[limit.tank], room_m3 / 2)) > 0:
        bound_m3 = limit.bound - limit.side * margin_m3
        priority = min(Priority.MARGIN, Priority(priority - 1))
        yield replace(limit, name="margin", bound=bound_m3, priority=priority, message="")


def limits(problem: Problem) -> Iterator[VolumeLimit]:
    for limit in within(problem, bounds_m3(problem)):
        yield from [limit] if limit.name == "tank_end" else with_margin(problem, limit)


def check(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    for limit in sorted(within(problem, bounds_m3(problem)), key=lambda limit: limit.tank):
        tank, (side, priority, text) = problem.plant.tanks[limit.tank], KINDS[limit.name]
        worst_m3 = side * (side * limit.measure(run)[0]).max()
        dry = limit.name == "tank_low" and run.unserved_m3[limit.tank] > TOLERANCE_M3
        if side * (worst_m3 - limit.bound) <= limit.tolerance and not dry:
            continue
        stated_m3 = tank.max_m3 if side == UPPER else tank.min_m3
        if limit.name == "tank_end":
            stated_m3 = problem.end_m3[limit.tank]
        elif dry:
            text = f"runs empty, and leaves {run.unserved_m3[limit.tank]:.1f} m3 unserved"
        elif side * (worst_m3 - stated_m3) < TOLERANCE_M3:
            text = "fills to the top" if side == UPPER else "runs empty"
        shown = (
            f"{tank.shape.level_m(m3):.3f} m" if problem.hydraulics else f"{m3:.1f} m3"
            for m3 in (worst_m3, stated_m3)
        )
        text = f"tank {tank.name} {text.format(*shown)}"
        yield Violation(limit.name, tank.name, text, priority, limit.reached_s(run))
