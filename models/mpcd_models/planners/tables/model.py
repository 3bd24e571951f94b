"""The front end for tables of states. in_state[t,g,s] is 1 if group g has state s in step t."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from mpcd_models.formulation.highs import Expression
from mpcd_models.formulation.model import Formulation, Stated, dot
from mpcd_models.planners.tables.penalties import TablePenalties
from mpcd_models.planners.tables.states import StateTable
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import Constraint, Limit, MeasuredLimit, PeakLimit, Quantity

RATES = ("power_kw", "flow_m3h", "source_m3h")


@dataclass(frozen=True)
class Relaxation:
    """The LP's solution: a bound on the cost, and prices that guide the rounding."""

    bound: float
    """Cost and penalties."""
    cost: float
    volume_m3: Floats
    """[step, tank], at the end of the step."""
    tank_m3h: Floats
    """[step, group, tank]"""
    water_value: Floats
    """[step, tank]: what one more m3 would save."""
    end_value: Floats
    """By tank: what one m3 less of its end target would save."""
    row_value: Floats
    """By row of `on_rates`: what one more unit of its bound would save."""
    peak_kw: Floats
    """By peak, above what is free."""


class TableModel(Formulation):
    def __init__(self, problem: Problem, groups: list[StateTable], limits: list[MeasuredLimit]):
        super().__init__(problem)
        self.groups, self.prices = groups, TablePenalties(problem, groups, limits)
        self._steps, seconds = range(len(problem.step_hours)), problem.edges_s[:-1]
        self._add_states()
        self._add_tank_balance()
        for limit in limits:
            self.add(limit.constraint(problem, problem.edges_s))
        pumps = [[p] for group in groups for p in group.pumps]
        self.add_starts(pumps, np.array([g.start_cost for g in groups for _ in g.pumps]), seconds)
        self.add_min_up_down([[p] for g in groups if g.timed for p in g.pumps], seconds)
        self.minimise()
        self.on_rates = [s for s in self.stated if s.constraint.limit.quantity.series in RATES]
        self.peaks: list[Stated] = [
            s for s in self.stated if isinstance(s.constraint.limit, PeakLimit)
        ]

    def _add_states(self) -> None:
        """One state at a time, the same as before off the switching grid, none against a hold."""
        may_switch = self.problem.on_grid(self.problem.edges_s)
        self.in_state = [
            [[self.variable("in_state", pyo.Binary) for _ in g.running] for g in self.groups]
            for _ in self._steps
        ]
        for g, group in enumerate(self.groups):
            for t, s in np.argwhere(~group.allowed).tolist():
                self.in_state[t][g][s].setub(0)
            for t in self._steps:
                self.require("one_state", pyo.quicksum(self.in_state[t][g]) == 1)
                self.costs.append(dot(group.cost[t], self.in_state[t][g]))
                for s, now in enumerate(() if may_switch[t] else self.in_state[t][g]):
                    before = self.in_state[t - 1][g][s] if t else int(s == group.state_before)
                    self.require("unswitched", now == before)

    def _add_tank_balance(self) -> None:
        """volume[t,k] = volume[t-1,k] + hours[t] inflow[t,k] - demand[t,k]"""
        problem, tanks = self.problem, range(len(self.problem.plant.tanks))
        self.model.volume_m3 = volume = pyo.Var(self._steps, tanks)
        self.model.tank_balance = pyo.Constraint(self._steps, tanks)
        inflows = [self.value(Quantity.net_flow(signs)) for signs in problem.plant.into_zones.T]
        for (t, k), demand_m3 in np.ndenumerate(problem.step_demand_m3):
            before = volume[t - 1, k] if t else float(problem.initial_m3[k])
            pumped = float(problem.step_hours[t]) * inflows[k][t]
            self.model.tank_balance[t, k] = volume[t, k] - before - pumped == -float(demand_m3)

    def by_state(self, quantity: Quantity) -> dict[int, Floats]:
        """What each state adds, for the groups that add anything."""
        if quantity.series == "running":
            each = [1.0 * g.running @ np.isin(g.pumps, quantity.added) for g in self.groups]
        else:
            each = [quantity.of(group) for group in self.groups]
        return {g: own for g, own in enumerate(each) if own.any()}

    def express(self, quantity: Quantity) -> Sequence[Expression]:
        if quantity.series == "volume_m3":
            return [self.model.volume_m3[t, quantity.added[0]] for t in self._steps]
        parts = self.by_state(quantity).items()
        return [sum(dot(own, step[g]) for g, own in parts) for step in self.in_state]

    def reach(self, quantity: Quantity) -> Floats | None:
        if quantity.series not in RATES:
            return None
        parts = self.by_state(quantity).values()
        return np.outer([sum(map(min, parts)), sum(map(max, parts))], np.ones(len(self._steps)))

    def overshoots(self, constraint: Constraint) -> list[Expression]:
        """Where one group's state settles a row, each state's own excess stands in the sum.

        Otherwise the relaxation could mix a state above the bound with one below, and pay nothing.
        """
        rows, (quantity, steps, weights) = super().overshoots(constraint), constraint.terms[0]
        if quantity.series in RATES and len(parts := self.by_state(quantity)) == 1:
            ((g, own),) = parts.items()
            for r in np.flatnonzero(np.count_nonzero(weights, axis=1) == 1):
                e = np.abs(weights[r]).argmax()
                excess = np.maximum(weights[r, e] * own - constraint.most[r], 0)
                rows[r] = dot(excess, self.in_state[steps[r, e]][g])
        return rows

    def penalty(self, limit: Limit) -> float:
        return self.prices.of(limit)

    @property
    def states(self) -> Ints:
        """[step, group]"""
        return np.array([[np.argmax(self._shares(g)) for g in step] for step in self.in_state])

    @states.setter
    def states(self, states: Ints) -> None:
        for (t, g), state in np.ndenumerate(states):
            for s, variable in enumerate(self.in_state[t][g]):
                variable.value = int(s == state)

    def _shares(self, variables: list[Expression]) -> Floats:
        return np.array([variable.value for variable in variables])

    def relax(self, seconds: float) -> Relaxation | None:
        """None if time ran out."""
        solution, solver = self.solver.solve(seconds, relaxed=True), self.solver
        if solution is None or solution.bound is None:
            return None
        shape = self.problem.step_demand_m3.shape
        end_value = np.zeros(shape[1])
        for constraint, rows, _ in self.stated:
            if constraint.limit.name == "tank_end":
                end_value[constraint.limit.quantity.added] = solver.prices(rows)[0]
        tank_m3h = [
            [
                self._shares(own) @ group.tank_m3h
                for own, group in zip(step, self.groups, strict=True)
            ]
            for step in self.in_state
        ]
        return Relaxation(
            bound=solution.bound,
            cost=pyo.value(self.model.cost),
            volume_m3=self._shares(self.model.volume_m3.values()).reshape(shape),
            tank_m3h=np.array(tank_m3h),
            water_value=solver.prices(self.model.tank_balance.values()).reshape(shape),
            end_value=end_value,
            row_value=solver.prices([row for each in self.on_rates for row in each.rows]),
            peak_kw=self._shares([peak.excesses[0] for peak in self.peaks]),
        )
