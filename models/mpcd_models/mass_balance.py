"""The plant as its tables of states describe it."""

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S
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

    combinations, which = np.unique(running, axis=0, return_inverse=True)
    names = np.array(plant.pumps)
    states = [[s.state_of(set(names[on])) for s in plant.stations] for on in combinations]
    flow_m3h = np.array([[state.flow_m3h for state in row] for row in states])[which]
    power_kw = np.array([[state.power_kw for state in row] for row in states])[which]

    net_m3h = flow_m3h @ plant.into_zones - problem.demand_m3h.at(edges_s[:-1])
    change_m3 = net_m3h * np.diff(edges_s)[:, None] / HOUR_S
    volume_m3 = np.cumsum(np.vstack([problem.initial_m3, change_m3]), axis=0)
    return Trajectory(
        edges_s, volume_m3, running, flow_m3h, power_kw, flow_m3h @ plant.from_sources
    )
