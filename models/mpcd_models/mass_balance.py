"""Mass balance: levels from pump runs and demand, and demand from pump runs and levels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpcd_models.plant import Plant, Station
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile, changed_rows
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


def demand(plant: Plant, pumped: Floats, risen: Floats) -> Floats:
    """By zone: what its stations brought, less what they took and what its tanks gained.

    The last axis of `pumped` is the station, and that of `risen` the tank. Both are volumes, or
    both flows. A NaN makes only the zones unknown that it bears on.
    """
    amounts = np.concatenate([pumped, risen], axis=-1)
    signs = np.vstack([plant.into_zones, -plant.zone_of_tanks])
    unknown = np.isnan(amounts)
    return np.where(unknown @ (signs != 0), np.nan, np.where(unknown, 0, amounts) @ signs)


def unexplained_m3(
    plant: Plant,
    run: Trajectory,
    edges_s: Ints,
    metered_m3: Floats,
    risen_m3: Floats,
    area: Floats | float = 1.0,
) -> Floats:
    """[step, zone]: the demand beyond that on which a model was `run`.

    `metered_m3` and `risen_m3` are as measured in each step. A station with no meter has NaN, and
    is taken to have pumped what the model says. `area` is each tank's share that is in service.
    """
    pumped_m3 = (
        Profile(run.edges_s, run.flow_m3h).mean_over(edges_s) * np.diff(edges_s)[:, None] / HOUR_S
    )
    modelled_m3 = np.diff(run.volume_at(edges_s), axis=0)
    return demand(plant, np.nan_to_num(metered_m3 - pumped_m3), (risen_m3 - modelled_m3) * area)


def simulate(problem: Problem, schedule: Schedule) -> Trajectory:
    """Exact mass balance. A tank carries on past its limits, but holds no less than nothing."""
    run, plant = unbounded(problem, schedule), problem.plant
    if (run.volume_m3[1:] >= plant.empty_m3).all():
        return replace(run, unserved_m3h=np.zeros_like(run.volume_m3[1:]))
    edges_s, volume_m3, rows = [0], [problem.initial_m3], []
    for t, demand_m3h in enumerate(problem.demand_m3h.at(run.edges_s[:-1])):
        area = problem.area_at(edges_s[-1])
        falling_m3h = (demand_m3h - run.flow_m3h[t] @ plant.into_zones).clip(1e-9) / area
        while (left_s := int(run.edges_s[t + 1]) - edges_s[-1]) > 0:
            # An interval ends where a tank runs empty, so that flows stay constant within each.
            empty_s = HOUR_S * (volume_m3[-1] - plant.empty_m3) / falling_m3h
            span_s = int(empty_s[empty_s >= 1].min(initial=left_s))
            hours = span_s / HOUR_S / area
            m3, *flows = stepped(plant, volume_m3[-1], run.flow_m3h[t], demand_m3h, hours)
            edges_s.append(edges_s[-1] + span_s)
            volume_m3.append(m3)
            rows.append((run.running[t], run.power_kw[t], *flows))
    running, power_kw, flow_m3h, unserved_m3h = map(np.array, zip(*rows, strict=True))
    series = running, flow_m3h, power_kw, flow_m3h @ plant.from_sources
    return Trajectory(np.array(edges_s), np.array(volume_m3), *series, unserved_m3h=unserved_m3h)


def unbounded(problem: Problem, schedule: Schedule) -> Trajectory:
    """Mass balance with no floor, so that a volume below 0 shows how far a table is off."""
    plant = problem.plant
    profiles = (schedule.settings, problem.demand_m3h, problem.prices, problem.area_shares)
    edges_s = np.unique(np.concatenate([problem.edges_s, *(p.edges_s for p in profiles if p)]))
    edges_s = edges_s[(edges_s >= 0) & (edges_s <= problem.duration_s)]
    columns = [schedule.links.index(pump) for pump in plant.pumps]
    settings = schedule.settings.at(edges_s[:-1])[:, columns]
    running = settings > 0

    flow_m3h, power_kw = duties(plant, settings)
    net_m3h = flow_m3h @ plant.into_zones - problem.demand_m3h.at(edges_s[:-1])
    change_m3 = net_m3h * np.diff(edges_s)[:, None] / HOUR_S / problem.area_at(edges_s[:-1])
    volume_m3 = np.cumsum(np.vstack([problem.initial_m3, change_m3]), axis=0)
    return Trajectory(
        edges_s, volume_m3, running, flow_m3h, power_kw, flow_m3h @ plant.from_sources
    )


def stepped(
    plant: Plant, volume_m3: Floats, flow_m3h: Floats, demand_m3h: Floats, hours: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """The volumes after so many hours, the stations' mean flows, and the mean unserved demand.

    Pumps that draw from an empty tank get only what its customers leave of its inflow. A tank
    with half of its area in service moves as the whole one would in twice the hours.
    """
    for _ in range(len(plant.tanks) + 1):
        end_m3 = volume_m3 + (flow_m3h @ plant.into_zones - demand_m3h) * hours
        if not (lacking_m3h := (plant.empty_m3 - end_m3).clip(0) / hours).any():
            break
        drawing = plant.into_zones < 0
        starved = np.minimum(lacking_m3h / (flow_m3h @ drawing).clip(1e-9), 1)
        flow_m3h = flow_m3h * (1 - drawing @ starved)
    return np.maximum(end_m3, plant.empty_m3), flow_m3h, lacking_m3h


def duties(plant: Plant, settings: Floats) -> tuple[Floats, Floats]:
    """Flow and power [row, station], from settings [row, pump]."""
    flow_m3h, power_kw = np.zeros((2, len(settings), len(plant.stations)))
    for i, (station, distinct, which) in enumerate(distinct_settings(plant, settings)):
        states = [station.state_of(own.keys(), own) for own in distinct]
        figures = np.array([(state.flow_m3h, state.power_kw) for state in states])
        flow_m3h[:, i], power_kw[:, i] = figures[which].T
    return flow_m3h, power_kw


def distinct_settings(
    plant: Plant, settings: Floats
) -> Iterator[tuple[Station, list[dict[str, float]], Ints]]:
    """Each station, the settings that its running pumps ever have, and which in each row."""
    ends = np.cumsum([len(station.pumps) for station in plant.stations])
    for station, own in zip(plant.stations, np.hsplit(settings, ends[:-1]), strict=True):
        rows = changed_rows(own := own if station.has_drives else (own > 0).view(np.int8))
        distinct, which = np.unique(own[rows], axis=0, return_inverse=True)
        pairs = (zip(station.pumps, row, strict=True) for row in distinct.tolist())
        named = [{pump: setting for pump, setting in row if setting > 0} for row in pairs]
        yield station, named, which.repeat(np.diff(rows, append=len(own)))
