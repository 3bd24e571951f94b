"""The plant and the limits that an EPANET model implies."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from mpcd_models.hydraulics.network import Hydraulics, Network
from mpcd_models.plant import LEVEL_TOLERANCE_M, Group, Plant, Station
from mpcd_models.problem import Hold, Problem
from mpcd_models.profile import DAY_S, Profile
from mpcd_models.rules.losses import TOLERANCE_M3
from mpcd_models.trajectory import CUT_OFF_M, Trajectory

PRESSURE_ALLOWANCE_M = 1.0
"""How much further a node may fall that is below the limit under the model's own controls."""
DEMAND_ALLOWANCE_M = 0.25
"""How much further a node may fall that the own controls leave short of its full demand."""


def plant_of(network: Network) -> Plant:
    """The model's plant. Each pump is a station, since each may have its own price."""
    stations = tuple(
        Station(
            pump.name,
            pump.draws_from,
            pump.feeds,
            (Group.of_unknown_duty(pump.name),),
            min_speed=pump.speeds[0] / pump.speeds[1],
            full_speed=pump.speeds[1],
            boosts=pump.boosts,
        )
        for pump in network.pumps
    )
    valves = tuple(valve.name for valve in network.valves)
    return Plant(network.tanks, stations, valves=valves, shared_zones=network.zones)


def with_pressure_limits(
    hydraulics: Hydraulics, own: Trajectory, everywhere_m: float, named_m: Mapping[str, float]
) -> Hydraulics:
    """With a least pressure at each watched node.

    Args:
        hydraulics: Its `min_pressure_m` names the watched nodes.
        own: The run under the model's own controls. A limit that it breaks is lowered.
        everywhere_m: The limit at all watched nodes.
        named_m: Limits at single nodes, which are never lowered.
    """
    assert own.service
    network, nodes = hydraulics.network, list(hydraulics.min_pressure_m)
    lowest_m = own.service.pressure_m.min(axis=0, initial=np.inf)
    floors_m = np.where(lowest_m >= everywhere_m, everywhere_m, lowest_m - PRESSURE_ALLOWANCE_M)
    if network.demand_pressures_m:
        full_m = network.demand_pressures_m[1]
        floors_m = floors_m.clip(
            np.where(lowest_m >= full_m, full_m, lowest_m - DEMAND_ALLOWANCE_M)
        )
    tanks = [tank.name for tank in network.tanks]
    full = own.volume_m3 > [tank.raised(tank.max_m3, -LEVEL_TOLERANCE_M) for tank in network.tanks]
    spilt_m3 = (own.hours * own.service.lost_m3h[:, 1]) @ full[:-1]
    return replace(
        hydraulics,
        min_pressure_m=dict(zip(nodes, floors_m.tolist(), strict=True)) | dict(named_m),
        brim_full=frozenset(compress(tanks, full.sum(axis=0))),
        must_not_fill=network.overflows.difference(compress(tanks, spilt_m3 > TOLERANCE_M3)),
        cut_off=frozenset(compress(nodes, lowest_m < CUT_OFF_M)),
        own_speeds=Profile.of_changes(own.edges_s, own.service.speed),
    )


def with_boosters_held(problem: Problem) -> Problem:
    """A booster has nothing to gain by its timing, so it runs whenever the own controls run it.

    At other times it is free, so that a plan can still start it for customers who need it.
    """
    hydraulics, plant = problem.hydraulics, problem.plant
    boosters = [i for i, station in enumerate(plant.stations) if station.boosts]
    if not (boosters and hydraulics and (own := hydraulics.own_speeds)):
        return problem
    minutes_s = np.arange(60, problem.duration_s, 60)
    slots_s = np.r_[0, minutes_s[problem.on_grid(minutes_s)], problem.duration_s]
    seconds = np.array([slots_s[:-1], slots_s[1:] - 1]) + (hydraulics.offset_s or 0)
    days_s = max(own.edges_s[-1] // DAY_S, 1) * DAY_S
    speeds = own.at(np.where(seconds < own.edges_s[-1], seconds, seconds % days_s)).max(axis=0)
    free, holds = np.isnan(problem.held(slots_s)), list(problem.holds)
    for i in boosters:
        runs = Profile.of_changes(slots_s, (speeds[:, i] * free[:, i])[:, None])
        spans = zip(runs.values[:, 0].tolist(), pairwise(runs.edges_s.tolist()), strict=True)
        holds += [Hold(plant.pumps[i], speed, *span_s) for speed, span_s in spans if speed]
    return replace(problem, holds=tuple(holds))


def excusing_faults(hydraulics: Hydraulics, own: Trajectory) -> Hydraulics:
    """Allow the empty tanks and the pumping without flow that the own controls cause."""
    assert own.service
    network = hydraulics.network
    emptied = frozenset(
        tank.name
        for tank, lowest_m3 in zip(network.tanks, own.volume_m3.min(axis=0), strict=True)
        if lowest_m3 < tank.raised(tank.min_m3, LEVEL_TOLERANCE_M)
    )
    seconds = (np.diff(own.edges_s) @ own.service.dead_head).tolist()
    allowed_s = {pump.name: s for pump, s in zip(network.pumps, seconds, strict=True) if s}
    return replace(hydraulics, may_empty=emptied, dead_head_allowed_s=allowed_s)
