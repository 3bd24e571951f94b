"""The plant and the limits that an EPANET model implies."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mpcd_models.hydraulics.network import Hydraulics, Network
from mpcd_models.plant import LEVEL_TOLERANCE_M, Group, Plant, Station
from mpcd_models.trajectory import Trajectory

PRESSURE_ALLOWANCE_M = 1.0
"""How much further a node may fall that is below the limit under the model's own controls."""


def plant_of(network: Network) -> Plant:
    """Each pump is a station of its own, since each may have its own price."""
    stations = tuple(
        Station(pump.name, pump.draws_from, pump.feeds, (Group.of_unknown_duty(pump.name),))
        for pump in network.pumps
    )
    valves = tuple(valve.name for valve in network.valves)
    return Plant(network.tanks, stations, valves=valves, shared_zones=network.zones)


def with_pressure_limits(
    hydraulics: Hydraulics, own: Trajectory, everywhere_m: float, named_m: Mapping[str, float]
) -> Hydraulics:
    """`own` is the run under the model's own controls; what that breaks is not held against us."""
    assert own.service
    lowest_m = own.service.pressure_m.min(axis=0, initial=np.inf).tolist()
    floors_m = {
        node: everywhere_m if today_m >= everywhere_m else today_m - PRESSURE_ALLOWANCE_M
        for node, today_m in zip(hydraulics.min_pressure_m, lowest_m, strict=True)
    }
    return replace(hydraulics, min_pressure_m=floors_m | dict(named_m))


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
