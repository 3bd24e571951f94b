"""Tables of states as a linear plant, which has no slopes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from mpcd_models.planners.linear.horizon import Horizon
from mpcd_models.planners.linear.penalties import Penalties
from mpcd_models.planners.linear.plant import (
    AMPLE_HEADROOM,
    MOST_STATES,
    Group,
    LinearPlant,
    allowed_counts,
    limited_rates,
)
from mpcd_models.planners.linear.rounding import downstream_first
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.planners.tables.states import StateTable, by_station, state_tables, to_schedule
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints
from mpcd_models.schedule import Schedule

Arrange = Callable[[list[StateTable]], list[StateTable]]
"""From a site's own tables to the groups that are planned."""


class TablePlant:
    def __init__(self, horizon: Horizon, arrange: Arrange) -> None:
        self._by_slot = replace(horizon.problem, edges_s=horizon.edges_s)
        tables = arrange(state_tables(self._by_slot))
        signs = np.sign([table.tank_m3h.sum(axis=0) for table in tables])
        self._tables = tables = [tables[i] for i in downstream_first((signs < 0) @ (signs > 0).T)]
        penalties = table_penalties(horizon, tables)
        self.linear = LinearProblem.of(_linear_plant(horizon, tables), horizon, penalties)

    def schedule(self, states: list[Ints]) -> Schedule:
        return to_schedule(self._by_slot, self._tables, np.transpose(states))


def table_penalties(horizon: Horizon, tables: list[StateTable]) -> Penalties:
    return Penalties(horizon, _day_cost(horizon, tables), _kwh_per_m3(horizon.problem))


def by_tank(tables: list[StateTable]) -> list[StateTable]:
    """A station is one group, since it has one meter. Small ones that fill one tank are joined."""
    groups: list[StateTable] = []
    for table in by_station(tables, _thriftiest):
        size = MOST_STATES // len(table.running)
        like = [i for i, g in enumerate(groups) if _filled(g) == _filled(table)]
        i = next((i for i in like if len(groups[i].running) <= size), None)
        groups.append(table if i is None else groups.pop(i).joined(table))
    return groups


def _filled(table: StateTable) -> tuple[int, ...]:
    return tuple(np.flatnonzero(table.tank_m3h.sum(axis=0) > 0).tolist())


def _thriftiest(table: StateTable) -> StateTable:
    """Of too many states, the one that draws least for its flow in each part of the range.

    Where states are alike, those nearest to the running one are kept.
    """
    if len(table.running) <= MOST_STATES:
        return table
    kept, apart = set[int](), (table.running != table.running[table.state_before or 0]).sum(axis=1)
    for states, m3h, kw in table.duties:
        part = np.ceil((MOST_STATES - 1) * m3h[states] / m3h.max())
        order = np.lexsort((apart[states], (kw / m3h.clip(1e-9))[states].round(6), part))
        rank = np.arange(len(order)) - np.searchsorted(part[order], part[order])
        kept |= {*states[order[np.argsort(rank, kind="stable")[:MOST_STATES]]].tolist()}
    return table.only(kept)


def _linear_plant(horizon: Horizon, tables: list[StateTable]) -> LinearPlant:
    problem, slots = horizon.problem, len(horizon.hours)
    demand_m3h = problem.demand_m3h.mean_over(horizon.edges_s)
    groups = [_group(horizon, table) for table in tables]
    pumped_m3h = sum(
        table.tank_m3h[g.running.argmax(axis=1)] for g, table in zip(groups, tables, strict=True)
    )
    risen_m3 = (pumped_m3h - demand_m3h) * horizon.hours[:, None]
    return LinearPlant(
        groups,
        np.c_[-demand_m3h, np.zeros(slots), np.full(slots, AMPLE_HEADROOM)],
        np.zeros((slots, len(horizon.quantities))),
        np.vstack([problem.initial_m3, risen_m3]).cumsum(axis=0),
        np.full(len(problem.plant.tanks), np.inf),
        exact=True,
    )


def _group(horizon: Horizon, table: StateTable) -> Group:
    problem, (slots, states), tanks = horizon.problem, table.cost.shape, _filled(table)
    kinds, counts = tuple((p,) for p in table.pumps.tolist()), table.running.astype(int)
    before, held = table.state_before or 0, problem.held(horizon.edges_s)
    allowed = table.allowed.copy()
    too_soon = allowed_counts(problem, horizon.edges_s, kinds, counts, held)[1]
    if problem.grid_lag_s and allowed[0, before]:
        allowed[0] = np.arange(states) == before
    change = np.zeros((slots, states, len(problem.plant.tanks) + 2))
    change[..., :-2], change[..., -2] = table.tank_m3h, table.cost / horizon.hours[:, None]
    readings = np.reshape([q.of(table) for q in horizon.quantities], (-1, states)).T
    flat = np.zeros((slots, states, len(tanks), change.shape[2]))
    running = _running(horizon, table)
    return Group(
        tanks,
        kinds,
        counts,
        before,
        allowed,
        too_soon,
        running,
        change,
        flat,
        flat,
        np.broadcast_to(readings, (slots, *readings.shape)),
        limited_rates(problem, table.pumps.tolist(), table.settings),
    )


def _running(horizon: Horizon, table: StateTable) -> Floats:
    """[slot, state]: the share of each in the running plan. Without one, all are as good."""
    if not (previous := horizon.problem.previous):
        return np.ones(table.cost.shape)
    previous = previous.extended(horizon.problem.duration_s)
    columns = [previous.links.index(horizon.problem.plant.pumps[p]) for p in table.pumps]
    apart = np.abs(previous.settings.values[:, None, columns] - table.settings).sum(axis=2)
    states = np.eye(len(table.settings))[apart.argmin(axis=1)]
    return horizon.mean_of(states, previous.settings.edges_s)


def _day_cost(horizon: Horizon, tables: list[StateTable]) -> float:
    """A rough bill for a day: the mean demand, by the thriftiest states, at the mean price."""
    problem, hours = horizon.problem, horizon.hours.sum()
    tank_m3h = np.vstack([table.tank_m3h for table in tables])
    per_hour = np.concatenate([np.abs(table.cost).sum(axis=0) / hours for table in tables])
    per_hour += per_hour.mean() / 1000 or 1
    demand_m3h = np.maximum(
        problem.step_demand_m3.sum(axis=0) / hours, problem.plant.band_m3 / hours / 10
    )
    # Of the mixes that meet the demand, the least squares favour those that give most for money.
    spent = nnls((tank_m3h / per_hour[:, None]).T, demand_m3h)[0]
    return float(max(spent.sum(), per_hour.mean() / 100) * DAY_S / HOUR_S)


def _kwh_per_m3(problem: Problem) -> float:
    """The energy that lifts a m3 through the chain of stations that takes most."""
    plant, lifted = problem.plant, dict[str | None, float]()
    for _ in plant.tanks + plant.direct_zones:
        for station in plant.stations:
            states = (s for group in station.groups for s in group.states if s.flow_m3h > 0)
            own = max((s.power_kw / s.flow_m3h for s in states), default=0.0)
            lifted[station.feeds] = max(
                lifted.get(station.feeds, 0), own + lifted.get(station.draws_from, 0)
            )
    return max(lifted.values())
