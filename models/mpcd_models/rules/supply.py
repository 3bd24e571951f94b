"""Customers without storage, and pumps with nowhere to deliver.

With tables of states:   brought(t) - passed on(t) >= demand(t), in each zone without storage
On an EPANET model:      pressure(t) >= least, at each watched node; no pump runs without flow
"""

from collections.abc import Iterator

import numpy as np

from mpcd_models.plant import LEVEL_TOLERANCE_M
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules import tank_band
from mpcd_models.rules.limits import LOWER, Quantity, RateLimit
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.trajectory import CUT_OFF_M, Trajectory


def limits(problem: Problem) -> Iterator[RateLimit]:
    edges_s = problem.demand_m3h.edges_s
    for z, zone in enumerate(problem.plant.direct_zones):
        yield RateLimit(
            name="supply",
            quantity=Quantity.net_flow(problem.plant.into_direct[:, z]),
            side=LOWER,
            bound=Profile(edges_s, problem.direct_m3h(edges_s[:-1])[:, [z]]),
            priority=Priority.SUPPLY,
            subject=zone.name,
            message="zone {subject} is {excess:.1f} m3/h short at hour {hour:.4g}",
        )


def check(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    if not (hydraulics := problem.hydraulics) or not run.service:
        return
    pressure_m, floors_m = run.service.pressure_m, hydraulics.min_pressure_m
    driven_m = hydraulics.network.demand_pressures_m
    dry_m = driven_m[0] + LEVEL_TOLERANCE_M if driven_m else CUT_OFF_M
    # A node's limit excuses what the own controls do to it, but not beside a tank that runs empty.
    emptied = (run.volume_m3 < tank_band.bounds_m3(problem)[0]).any()
    lowest = pressure_m.min(axis=0).tolist()
    for n, ((node, floor_m), lowest_m) in enumerate(zip(floors_m.items(), lowest, strict=True)):
        if lowest_m >= floor_m - LEVEL_TOLERANCE_M and not (emptied and lowest_m < dry_m):
            continue
        text = f"node {node} falls to {lowest_m:.2f} m of pressure, below {floor_m:.2f} m"
        if lowest_m < dry_m:
            hour = run.edges_s[np.argmax(pressure_m[:, n] < dry_m)] / HOUR_S
            text = f"node {node} loses supply at hour {hour:.4g}"
        low = pressure_m[:, n] < max(floor_m - LEVEL_TOLERANCE_M, dry_m)
        yield Violation("pressure", node, text, Priority.SUPPLY, int(run.edges_s[low.argmax()]))
    seconds = np.diff(run.edges_s) @ run.service.dead_head
    firsts_s = run.edges_s[run.service.dead_head.argmax(axis=0)].tolist()
    for pump, dead_s, first_s in zip(hydraulics.network.pumps, seconds, firsts_s, strict=True):
        if dead_s > hydraulics.dead_head_allowed_s.get(pump.name, 0):
            text = f"pump {pump.name} runs without flow for {dead_s} s"
            yield Violation("dead_head", pump.name, text, Priority.DAMAGE, first_s)
