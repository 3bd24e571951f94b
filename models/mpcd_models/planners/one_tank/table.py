"""A site with one tank as a table: what each joint state of its pumps does in each step."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from math import prod

import numpy as np

from mpcd_models.plant import Plant, State
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, during
from mpcd_models.rules.run_times import owed_s
from mpcd_models.schedule import Schedule

ROUNDING = 1e-6
"""Volumes, flows or costs that differ by less are equal."""
SUPPLY_RANK, SOURCE_RANK, RULE_RANK = 30, 3, 2
"""How grave each is to break, as the default planner ranks them."""


@dataclass(frozen=True)
class Table:
    """Its steps are the problem's, joined where pumps may not switch between them."""

    problem: Problem
    edges_s: Ints
    shape: tuple[int, ...]
    """The number of states of each group. Joint states count through them, the last fastest."""
    running: Bools
    """[state, pump]"""
    station_m3h: Floats
    station_kw: Floats
    """Both are [state, station]."""
    permitted: Bools
    """[step, state]: whether it keeps the holds and the grid."""

    @cached_property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / HOUR_S

    @cached_property
    def flow_m3h(self) -> Floats:
        """Into the tank, by state."""
        return self.station_m3h @ self.problem.plant.into_zones[:, 0]

    @cached_property
    def pumped_m3(self) -> Floats:
        """[step, state]"""
        return np.outer(self.hours, self.flow_m3h)

    @cached_property
    def water_per_h(self) -> Floats:
        """What the sources charge, by state."""
        return self.station_m3h @ self.problem.plant.water_per_m3

    @cached_property
    def cost(self) -> Floats:
        """[step, state], without starts."""
        problem, edges_s = self.problem, self.edges_s
        per_h = problem.prices.mean_over(edges_s) @ self.station_kw.T + self.water_per_h
        for meter in problem.meters:
            kw = self.station_kw[:, meter.stations].sum(axis=1)
            for block in meter.blocks:
                per_h += block.price.mean_over(edges_s) * np.maximum(kw - block.above_kw, 0)
        if weight := problem.plant.tanks[0].flow_weight:
            per_h += weight * np.abs(self.flow_m3h - problem.demand_m3h.mean_over(edges_s))
        return np.asarray(per_h * self.hours[:, None])

    @property
    def start_costs(self) -> Floats:
        return self.problem.plant.start_costs

    @cached_property
    def switch_cost(self) -> Floats:
        """[state before, state after]"""
        return np.asarray((~self.running * self.start_costs) @ self.running.T)

    @cached_property
    def entry_cost(self) -> Floats:
        """Of the starts at second 0, by state, where the past is known."""
        return self.running @ (self.start_costs * ~self.problem.running_before)

    def breach(self, tolerance: float = 0.0) -> Floats:
        """[step, state]: 0 where it keeps each rule on flow, power and run times, else above 1."""
        total = np.zeros(self.permitted.shape)
        for rank, excess in self._excesses():
            total += rank * np.where(excess > tolerance + ROUNDING, 1 + excess, 0)
        return total

    def _excesses(self) -> Iterator[tuple[int, Floats]]:
        problem, plant, edges_s = self.problem, self.problem.plant, self.edges_s
        source_m3h = self.station_m3h @ plant.from_sources
        for source, m3h in zip(plant.sources, source_m3h.T, strict=True):
            yield SOURCE_RANK, m3h - source.max_flow_m3h
            yield RULE_RANK, source.min_flow_m3h - m3h
        for cap in problem.power_caps:
            kw = self.station_kw[:, cap.stations].sum(axis=1)
            yield RULE_RANK, np.outer(during(cap.from_s, cap.until_s, edges_s), kw - cap.max_kw)
        for z, into in enumerate(plant.into_direct.T):
            yield SUPPLY_RANK, problem.most_direct_m3h(edges_s)[:, [z]] - self.station_m3h @ into
        if (until_s := owed_s(problem)).any():
            switched = self.running != problem.running_before
            yield RULE_RANK, (edges_s[:-1, None] < until_s).astype(float) @ switched.T

    def schedule(self, states: Ints) -> Schedule:
        pumps, held = self.problem.plant.pumps, self.problem.held(self.edges_s)
        settings = np.where(np.isnan(held), self.running[states], held)
        return Schedule.from_steps(pumps, self.edges_s, settings)


def joint_states(plant: Plant) -> int:
    return prod(len(group.states) for group in plant.groups)


def tabulate(problem: Problem) -> Table:
    plant, edges_s = problem.plant, _switching_edges(problem)
    groups, permitted = _offers(problem, edges_s)
    running = np.zeros((permitted.shape[1], len(plant.pumps)), dtype=bool)
    flow_m3h, power_kw = np.zeros((2, len(running), len(plant.stations)))
    for s, parts in enumerate(product(*groups)):
        for i, state in parts:
            running[s, [plant.pumps.index(pump) for pump in state.pumps]] = True
            flow_m3h[s, i] += state.flow_m3h
            power_kw[s, i] += state.power_kw
    if not problem.on_grid(edges_s)[0]:
        switches = (running != problem.running_before).sum(axis=1)
        permitted[0] &= switches == switches[permitted[0]].min()
    return Table(problem, edges_s, tuple(map(len, groups)), running, flow_m3h, power_kw, permitted)


def _offers(problem: Problem, edges_s: Ints) -> tuple[list[list[tuple[int, State]]], Bools]:
    """Each group's states with their station, and [step, joint state]: whether holds permit it."""
    plant = problem.plant
    holds, hold_of_step = np.unique(
        np.nan_to_num(problem.held(edges_s), nan=-1), axis=0, return_inverse=True
    )
    held = [{k: s for k, s in zip(plant.links, row, strict=True) if s >= 0} for row in holds]
    groups, permitted = [], np.ones((len(held), 1), dtype=bool)
    for i, station in enumerate(plant.stations):
        for group in station.groups:
            offers = [group.states_with(settings) for settings in held]
            # Pumps may be held on in a combination that is not listed.
            states = list(dict.fromkeys(chain(group.states, *offers)))
            own = np.array([[state in offer for state in states] for offer in map(set, offers)])
            permitted = (permitted[:, :, None] & own[:, None, :]).reshape(len(held), -1)
            groups.append([(i, state) for state in states])
    return groups, permitted[hold_of_step.ravel()]


def _switching_edges(problem: Problem) -> Ints:
    """A first or last step that is too short for a run or a rest joins its neighbour."""
    inner_s, least_s, kept_s = problem.edges_s[1:-1], problem.plant.min_down_up_s.max(), [0]
    for second in inner_s[problem.on_grid(inner_s)].tolist():
        leaves_enough = problem.past or problem.duration_s - second >= least_s
        if second - kept_s[-1] >= least_s and leaves_enough:
            kept_s.append(second)
    return np.array([*kept_s, problem.duration_s])
