"""The plant as its tables of states describe it."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from mpcd_models.plant import Plant, Station
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Ints, changed_rows
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


def simulate(problem: Problem, schedule: Schedule) -> Trajectory:
    """Exact mass balance. A tank carries on past its limits, which shows how far it is out."""
    plant = problem.plant
    profiles = (schedule.settings, problem.demand_m3h, problem.prices)
    edges_s = np.unique(np.concatenate([problem.edges_s, *(p.edges_s for p in profiles)]))
    edges_s = edges_s[(edges_s >= 0) & (edges_s <= problem.duration_s)]
    columns = [schedule.links.index(pump) for pump in plant.pumps]
    running = schedule.settings.at(edges_s[:-1])[:, columns] > 0

    flow_m3h, power_kw = np.zeros((2, len(running), len(plant.stations)))
    for i, (station, sets, which) in enumerate(running_sets(plant, running)):
        states = [station.state_of(pumps) for pumps in sets]
        duties = np.array([(state.flow_m3h, state.power_kw) for state in states])
        flow_m3h[:, i], power_kw[:, i] = duties[which].T

    net_m3h = flow_m3h @ plant.into_zones - problem.demand_m3h.at(edges_s[:-1])
    change_m3 = net_m3h * np.diff(edges_s)[:, None] / HOUR_S
    volume_m3 = np.cumsum(np.vstack([problem.initial_m3, change_m3]), axis=0)
    return Trajectory(
        edges_s, volume_m3, running, flow_m3h, power_kw, flow_m3h @ plant.from_sources
    )


def running_sets(plant: Plant, running: Bools) -> Iterator[tuple[Station, list[set[str]], Ints]]:
    """Each station, the sets of its pumps that ever run, and which of them in each interval."""
    ends = np.cumsum([len(station.pumps) for station in plant.stations])
    for station, own in zip(plant.stations, np.hsplit(running, ends[:-1]), strict=True):
        rows = changed_rows(own.view(np.int8))
        sets, which = np.unique(own[rows], axis=0, return_inverse=True)
        named = [set(compress(station.pumps, on)) for on in sets]
        yield station, named, which.repeat(np.diff(rows, append=len(own)))
