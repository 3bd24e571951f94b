"""Every state of every group of pumps, in one list."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from mpcd_models.plant import Plant
from mpcd_models.problem import Hold, Problem
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.limits import Quantity
from mpcd_models.rules.run_times import locked_until_s
from mpcd_models.rules.starts import StartLimit


class Duties:
    """An independent pump is a group with two duties, idle and running."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        groups = [(i, group) for i, s in enumerate(plant.stations) for group in s.groups]
        states = [state for _, group in groups for state in group.states]
        sizes = [len(group.states) for _, group in groups]
        place = {pump: p for p, pump in enumerate(plant.pumps)}
        self.group_station = np.array([i for i, _ in groups])
        self.group = np.repeat(np.arange(len(groups)), sizes)
        self.station = self.group_station[self.group]
        self.flow_m3h = np.array([state.flow_m3h for state in states], dtype=float)
        self.power_kw = np.array([state.power_kw for state in states], dtype=float)
        self.idle = np.cumsum([0, *sizes[:-1]])
        self.of_group = [slice(a, a + n) for a, n in zip(self.idle.tolist(), sizes, strict=True)]
        self.pumps = [[place[pump] for pump in group.pumps] for _, group in groups]
        self.settings = [group.settings_of(group.states) for _, group in groups]
        """By group, [state, pump of the group]."""
        self.running = [settings > 0 for settings in self.settings]

    def share_of(self, quantity: Quantity) -> Floats:
        """By duty: what it adds to a power or a flow."""
        own = self.power_kw if quantity.series == "power_kw" else self.flow_m3h
        return np.asarray(own * by_station(self.plant, quantity)[self.station])

    def groups_of(self, station: int) -> list[int]:
        return list(np.flatnonzero(self.group_station == station).tolist())

    def allowed(self, held: Floats) -> Bools:
        """[step, duty] from `held[step, link]`. Where no duty keeps the holds, the nearest do."""
        allowed = np.ones((len(held), len(self.group)), dtype=bool)
        for own, pumps, listed in zip(self.of_group, self.pumps, self.settings, strict=True):
            settings = held[:, None, pumps]
            if not np.isnan(settings).all():
                gaps = np.abs(settings - listed) + 2 * ((settings > 0) != (listed > 0))
                against = np.nansum(gaps, axis=2)
                allowed[:, own] = against == against.min(axis=1, keepdims=True)
        return allowed

    def by_group(self, values: Floats) -> Floats:
        """[step, group], summed from [step, duty]."""
        return np.asarray(np.add.reduceat(values, self.idle, axis=1))


def by_station(plant: Plant, quantity: Quantity) -> Floats:
    """What a kW, or a m3/h, of each station adds to it."""
    each = np.eye(len(plant.stations))
    return quantity.of(SimpleNamespace(power_kw=each, flow_m3h=each, source_m3h=plant.from_sources))


def held(problem: Problem, edges_s: Ints, unswitched_s: int = 0) -> Floats:
    """[step, link]: the holds, and each run or rest under way for as long as it must last."""
    owed = [
        Hold(pump, float(pump in problem.past.running), 0, max(until_s, unswitched_s))
        for pump, until_s in zip(problem.plant.pumps, locked_until_s(problem).tolist(), strict=True)
        if problem.past and max(until_s, unswitched_s)
    ]
    settings = problem.held(edges_s)
    return np.where(np.isnan(settings), replace(problem, holds=tuple(owed)).held(edges_s), settings)


def expected(problem: Problem, edges_s: Ints) -> Floats:
    """Like `held`, and pumps that have used up their starts stay off. Only need outranks that."""
    settings = held(problem, edges_s)
    spent = (StartLimit(problem).allowed(edges_s[:-1]) == 0) & ~problem.running_before
    return np.where(spent & np.isnan(settings) & bool(problem.past), 0, settings)


def downstream_first(plant: Plant) -> list[int]:
    """Stations, so that a tank's draw is settled before what fills it."""
    lifts: dict[str | None, int] = {}
    for _ in range(len(plant.tanks) + len(plant.direct_zones)):
        before = dict(lifts)
        for station in (s for s in plant.stations if not s.of_valves):
            reached = lifts.get(station.draws_from, 0) + 1
            lifts[station.feeds] = max(lifts.get(station.feeds, 0), reached)
        if lifts == before:
            break
    return sorted(range(len(plant.stations)), key=lambda i: -lifts.get(plant.stations[i].feeds, 0))
