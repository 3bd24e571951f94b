"""A problem as the optimiser sees it: a choice of state for each group and step."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import groupby

import numpy as np

from mpcd_models.plant import Group, State
from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.run_times import locked_until_s
from mpcd_models.schedule import Schedule


@dataclass(frozen=True)
class StateTable:
    """One group's states as arrays."""

    pumps: Ints
    """Where the group's pumps stand in `Plant.pumps`."""
    settings: Floats
    """[state, pump of the group]"""
    cost: Floats
    """[step, state]"""
    tank_m3h: Floats
    """[state, tank]"""
    flow_m3h: Floats
    power_kw: Floats
    """Both are [state, station]."""
    source_m3h: Floats
    """[state, source]"""
    state_before: int | None
    """The state at second 0, where the past is known."""
    allowed: Bools
    """[step, state]: whether it keeps the holds."""

    @cached_property
    def running(self) -> Bools:
        return self.settings > 0

    @property
    def station(self) -> int:
        """The number of the table's station; of the first, where several have been joined."""
        return int(self.flow_m3h.any(axis=0).argmax())

    @property
    def duties(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The states that each set of holds allows, with the flows and powers of all states."""
        m3h, kw = self.flow_m3h.sum(axis=1), self.power_kw.sum(axis=1)
        return ((np.flatnonzero(allowed), m3h, kw) for allowed in np.unique(self.allowed, axis=0))

    def only(self, kept: Iterable[int]) -> "StateTable":
        """The table with only the `kept` states, and the one that runs at second 0."""
        states = sorted({*kept, self.state_before or 0})
        by_state = "settings", "tank_m3h", "flow_m3h", "power_kw", "source_m3h"
        return replace(
            self,
            **{name: getattr(self, name)[states] for name in by_state},
            cost=self.cost[:, states],
            allowed=self.allowed[:, states],
            state_before=self.state_before and states.index(self.state_before),
        )

    def joined(self, other: "StateTable") -> "StateTable":
        """Both as one group, with a state for each pair."""
        a, b = np.divmod(np.arange(len(self.running) * len(other.running)), len(other.running))
        before = None
        if self.state_before is not None and other.state_before is not None:
            before = self.state_before * len(other.running) + other.state_before
        return StateTable(
            np.r_[self.pumps, other.pumps],
            np.hstack([self.settings[a], other.settings[b]]),
            self.cost[:, a] + other.cost[:, b],
            self.tank_m3h[a] + other.tank_m3h[b],
            self.flow_m3h[a] + other.flow_m3h[b],
            self.power_kw[a] + other.power_kw[b],
            self.source_m3h[a] + other.source_m3h[b],
            before,
            self.allowed[:, a] & other.allowed[:, b],
        )


def state_tables(problem: Problem, every: bool = False) -> list[StateTable]:
    """Without `every`, a state is left out where another does the same for less."""
    return list(_groups(problem, every))


def by_station(
    tables: list[StateTable], fewer: Callable[[StateTable], StateTable]
) -> list[StateTable]:
    """One table for each station. `fewer` drops states each time that a group is joined."""
    stations = (own for _, own in groupby(tables, lambda table: table.station))
    return [fewer(reduce(lambda a, b: fewer(a).joined(b), own)) for own in stations]


def _groups(problem: Problem, every: bool) -> Iterator[StateTable]:
    plant = problem.plant
    price_hours = problem.prices.mean_over(problem.edges_s) * problem.step_hours[:, None]
    water_hours = np.outer(problem.step_hours, plant.water_per_m3)
    # The end of the last step is no switch, unless the schedule repeats.
    lengths_s = np.diff(problem.edges_s[:-1] if problem.past else problem.edges_s)
    owed, shortest_s = locked_until_s(problem), lengths_s.min(initial=problem.duration_s)
    holds = [
        {pump: s for pump, s in zip(plant.links, row, strict=True) if not np.isnan(s)}
        for row in _held(problem).tolist()
    ]
    for i, station in enumerate(plant.stations):
        for group in station.groups:
            offers = [group.states_with(held) for held in holds]
            past = problem.past
            before = group.at(past.settings).state_of(past.running) if past else None
            if problem.past and before not in offers[0]:
                before = _nearest(offers[0], problem.past.running)
            pumps = np.array([plant.pumps.index(pump) for pump in group.pumps])
            timed = bool(owed[pumps].any() or plant.min_down_up_s[:, pumps].max() > shortest_s)
            counted = station.start_cost > 0 or np.isfinite(problem.max_starts[pumps]).any()
            counted |= bool(station.change_limits)
            keep_all = every or timed or counted or price_hours[:, i].min() < 0
            if any(hold.link in group.pumps for hold in problem.holds):
                states = list(dict.fromkeys(state for offer in offers for state in offer))
            else:
                states = list(group.states) if keep_all else _undominated(group, before)
            flow_m3h = np.array([state.flow_m3h for state in states])
            power_kw, own = np.array([s.power_kw for s in states]), np.eye(len(plant.stations))[i]
            yield StateTable(
                pumps=pumps,
                settings=group.settings_of(states),
                cost=np.outer(price_hours[:, i], power_kw) + np.outer(water_hours[:, i], flow_m3h),
                tank_m3h=np.outer(flow_m3h, plant.into_zones[i]),
                flow_m3h=np.outer(flow_m3h, own),
                power_kw=np.outer(power_kw, own),
                source_m3h=np.outer(flow_m3h, plant.from_sources[i]),
                state_before=None if before is None else states.index(before),
                allowed=np.array([[s in offer for s in states] for offer in map(set, offers)]),
            )


def _held(problem: Problem) -> Floats:
    """[step, link], with each hold widened to the edges at which pumps may switch."""
    may_switch = problem.on_grid(problem.edges_s)
    may_switch[[0, -1]] = True
    return np.asarray(problem.held(problem.edges_s[may_switch])[may_switch[:-1].cumsum() - 1])


def _nearest(states: list[State], running: frozenset[str]) -> State:
    return min(states, key=lambda state: len(state.pumps ^ running))


def _undominated(group: Group, before: State | None) -> list[State]:
    """Of states with equal flow only the thriftiest can be optimal; the running one stays too."""
    best: dict[float, State] = {}
    for state in sorted(group.states, key=lambda state: (state.power_kw, state != before)):
        best.setdefault(state.flow_m3h, state)
    return [state for state in group.states if state in (best[state.flow_m3h], before)]


def to_schedule(problem: Problem, groups: list[StateTable], states: Ints) -> Schedule:
    """The schedule that runs `states[step, group]`."""
    settings = np.zeros((len(states), len(problem.plant.pumps)))
    for g, group in enumerate(groups):
        settings[:, group.pumps] = group.settings[states[:, g]]
    held = _held(problem)[:, : settings.shape[1]]
    settings = np.where(np.isnan(held), settings, held)
    return Schedule.from_steps(problem.plant.pumps, problem.edges_s, settings)
