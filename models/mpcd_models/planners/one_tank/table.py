"""A site with one tank as a table: what each joint state of its pumps does in each step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from types import SimpleNamespace

import numpy as np

from mpcd_models.planners.tables.states import StateTable, state_tables
from mpcd_models.plant import Plant
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import Limit, MeasuredLimit, VolumeLimit
from mpcd_models.rules.priorities import Priority
from mpcd_models.rules.run_times import locked_until_s
from mpcd_models.schedule import Schedule

ROUNDING = 1e-6
"""Volumes, flows or costs that differ by less are equal."""
RATIO = 5.0
"""The factor between the penalties of one priority and the next."""


@dataclass(frozen=True)
class Table:
    """Its steps are the problem's, joined where pumps may not switch between them."""

    problem: Problem
    edges_s: Ints
    shape: tuple[int, ...]
    """The number of states of each group. Joint states count through them, the last fastest."""
    settings: Floats
    """[state, pump]"""
    station_m3h: Floats
    station_kw: Floats
    """Both are [state, station]."""
    permitted: Bools
    """[step, state]: whether it keeps the holds and the grid."""

    @cached_property
    def running(self) -> Bools:
        return self.settings > 0

    @cached_property
    def limits(self) -> list[MeasuredLimit]:
        return limits_of(self.problem)

    @cached_property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / HOUR_S

    @cached_property
    def flow_m3h(self) -> Floats:
        """Each state's flow into the tank."""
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
        """[step, state]: the cost of energy, water and charges, without that of starts."""
        per_h = self.problem.prices.mean_over(self.edges_s) @ self.station_kw.T + self.water_per_h
        charges = (limit.price * excess for limit, excess in self._excesses() if limit.price)
        return np.asarray(per_h * self.hours[:, None] + sum(charges))

    @property
    def start_costs(self) -> Floats:
        return self.problem.plant.start_costs

    @cached_property
    def switch_cost(self) -> Floats:
        """[state before, state after]: the cost of the starts between them."""
        return np.asarray((~self.running * self.start_costs) @ self.running.T)

    @cached_property
    def entry_cost(self) -> Floats:
        """By state: the cost of its starts at second 0, where the past is known."""
        return self.running @ (self.start_costs * ~self.problem.running_before)

    def best_after_switch(self, options: Floats) -> Floats:
        """From [state, cell] to the least with the cost of getting there, [state before, cell].

        Starts add up over the groups, so the groups choose one by one.
        """
        stride = len(options)
        for count in self.shape:
            stride //= count
            own = self.switch_cost[: count * stride : stride, : count * stride : stride]
            by_state = options.reshape(-1, count, stride * options.shape[1])
            best = by_state[:, :1] + own[:, :1]
            for s in range(1, count):
                np.minimum(best, by_state[:, s, None] + own[:, s, None], out=best)
            options = best.reshape(options.shape)
        return options

    @cached_property
    def too_soon(self) -> Floats:
        """[step, state]: how many pumps it would switch before their least time is over."""
        problem, switched = self.problem, self.running != self.problem.running_before
        return np.asarray(
            (self.edges_s[:-1, None] < locked_until_s(problem)).astype(float) @ switched.T
        )

    def breach(self, tolerance: float = 0.0) -> Floats:
        """[step, state]: 0 where it keeps each rule on flow, power and run times, else above 1."""
        total = Priority.OPERATING_RULE.weight(RATIO) * self.too_soon
        for limit, excess in self._excesses(tolerance + ROUNDING):
            if limit.priority is not None:
                total += limit.priority.weight(RATIO) * np.where(excess > 0, 1 + excess, 0)
        return np.asarray(total)

    def _excesses(self, tolerance: float = 0.0) -> Iterator[tuple[Limit, Floats]]:
        """[step, state], for each limit on flow or power whose rows lie within steps."""
        source_m3h = self.station_m3h @ self.problem.plant.from_sources
        rates = SimpleNamespace(
            flow_m3h=self.station_m3h, power_kw=self.station_kw, source_m3h=source_m3h
        )
        for limit in (limit for limit in self.limits if not isinstance(limit, VolumeLimit)):
            rows = limit.constraint(self.problem, self.edges_s)
            weights = rows.terms[0].dense(len(self.hours))
            over = np.outer(weights.sum(axis=1), limit.quantity.of(rates)) - rows.most[:, None]
            yield limit, (weights.T != 0) @ (np.maximum(over - tolerance, 0) * rows.scale[:, None])

    def schedule(self, states: Ints) -> Schedule:
        pumps, held = self.problem.plant.pumps, self.problem.held(self.edges_s)
        settings = np.where(np.isnan(held), self.settings[states], held)
        return Schedule.from_steps(pumps, self.edges_s, settings)


def joint_states(plant: Plant) -> int:
    return prod(len(group.states) for group in plant.groups)


def tabulate(problem: Problem) -> Table:
    edges_s = _switching_edges(problem)
    groups = state_tables(replace(problem, edges_s=edges_s), every=True)
    joint, shape = reduce(StateTable.joined, groups), tuple(len(g.settings) for g in groups)
    settings, permitted = joint.settings[:, joint.pumps.argsort()], joint.allowed
    if not problem.on_grid(edges_s)[0]:
        switches = ((settings > 0) != problem.running_before).sum(axis=1)
        permitted[0] &= switches == switches[permitted[0]].min()
    return Table(problem, edges_s, shape, settings, joint.flow_m3h, joint.power_kw, permitted)


def _switching_edges(problem: Problem) -> Ints:
    """A first or last step that is too short for a run or a rest joins its neighbour."""
    inner_s, longest_s, kept_s = problem.edges_s[1:-1], problem.plant.min_down_up_s.max(), [0]
    for second in inner_s[problem.on_grid(inner_s)].tolist():
        leaves_enough = problem.past or problem.duration_s - second >= longest_s
        if second - kept_s[-1] >= longest_s and leaves_enough:
            kept_s.append(second)
    return np.array([*kept_s, problem.duration_s])
