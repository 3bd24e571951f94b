"""The Pyomo model of any site. Each rule and charge becomes constraints under its own name.

A front end adds the variables that say how pumps make flows and power, and gives each `Quantity`
in terms of them. Every limit is soft, so that there is always a plan.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from mpcd_models.formulation.highs import Expression, Solver
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules import run_times
from mpcd_models.rules.limits import Constraint, Limit, PeakLimit, Quantity
from mpcd_models.rules.starts import StartLimit


def dot(factors: Floats, variables: Iterable[Expression], least: float = 0.0) -> Expression:
    terms = zip(factors.tolist(), variables, strict=True)
    return pyo.quicksum(factor * variable for factor, variable in terms if abs(factor) > least)


class Stated(NamedTuple):
    """A constraint as it stands in the model, without the rows that nothing could break."""

    constraint: Constraint
    rows: list[Expression]
    excesses: list[Expression]
    """One for each row, or one for all rows of a peak."""


class Formulation(ABC):
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, pyo.ConcreteModel()
        self.solver = Solver(self.model)
        self.costs: list[Expression] = []
        self.penalties: list[Expression] = []
        self.stated: list[Stated] = []
        self._values: dict[Quantity, Sequence[Expression]] = {}

    @abstractmethod
    def express(self, quantity: Quantity) -> Sequence[Expression]:
        """By step. Starts follow from `running`."""

    @abstractmethod
    def reach(self, quantity: Quantity) -> Floats | None:
        """[(least, most), step], where that is known."""

    @abstractmethod
    def penalty(self, limit: Limit) -> float:
        """For each unit by which a rule is broken."""

    def variable(self, name: str, domain: object = pyo.NonNegativeReals) -> Expression:
        """One more of those that go by this name."""
        if not hasattr(self.model, name):
            self.model.add_component(name, pyo.VarList(domain=domain))
        return getattr(self.model, name).add()

    def require(self, name: str, relation: Expression) -> Expression:
        """One more of the constraints that go by this name."""
        if not hasattr(self.model, name):
            self.model.add_component(name, pyo.ConstraintList())
        return getattr(self.model, name).add(relation)

    def value(self, quantity: Quantity) -> Sequence[Expression]:
        if quantity not in self._values:
            counted = quantity.series == "starts"
            self._values[quantity] = self._starts(quantity) if counted else self.express(quantity)
        return self._values[quantity]

    def _starts(self, starts: Quantity) -> list[Expression]:
        """starts[t] >= running[t] - running[t-1]"""
        running, problem = self.value(starts._replace(series="running")), self.problem
        first = int(problem.running_before[list(starts.added)].sum())
        variables = [self.variable("starts") for _ in running]
        befores = [first if problem.past else running[-1], *running[:-1]]
        for variable, now, before in zip(variables, running, befores, strict=True):
            self.require("starts_counted", variable - now + before >= 0)
        return variables

    def overshoots(self, constraint: Constraint) -> list[Expression]:
        """By row. A front end may know a tighter form."""
        parts: list[list[Expression]] = [[-most] for most in constraint.most.tolist()]
        for quantity, steps, weights in constraint.terms:
            values, used = self.value(quantity), np.nonzero(weights)
            for r, t, weight in zip(
                used[0].tolist(), steps[used].tolist(), weights[used].tolist(), strict=True
            ):
                parts[r].append(weight * values[t])
        return list(map(pyo.quicksum, parts))

    def add(self, constraint: Constraint) -> None:
        """overshoot[row] <= excess[row], at the limit's price or penalty."""
        limit, (quantity, steps, weights) = constraint.limit, constraint.terms[0]
        if (reach := self.reach(quantity)) is not None and len(constraint.terms) == 1:
            constraint = constraint.only(
                (reach[:, steps] * weights).max(0).sum(1) > constraint.most
            )
        count, shared = len(constraint.most), isinstance(limit, PeakLimit)
        excesses = [self.variable(f"{limit.name}_excess") for _ in range(count)[: shared or None]]
        rows = [
            self.require(limit.name, overshoot - excess <= 0)
            for overshoot, excess in zip(self.overshoots(constraint), cycle(excesses))
        ]
        self.charge(limit, dot(constraint.scale[: len(excesses)], excesses))
        self.stated += [Stated(constraint, rows, excesses)] if count else []

    def charge(self, limit: Limit, amount: Expression) -> None:
        if limit.priority is None:
            self.costs.append(limit.price * amount)
        else:
            self.penalties.append(self.penalty(limit) * amount)

    def add_starts(self, kinds: Sequence[Sequence[int]], prices: Floats, seconds: Ints) -> None:
        """Their price by kind of pump, and their limit, on steps that begin at `seconds`."""
        for kind, price in zip(kinds, prices.tolist(), strict=True):
            if price:
                self.costs.append(price * pyo.quicksum(self.value(Quantity("starts", tuple(kind)))))
        for constraint in StartLimit(self.problem).constraints(kinds, seconds):
            self.add(constraint)

    def add_min_up_down(self, kinds: Sequence[Sequence[int]], seconds: Ints) -> None:
        for constraint in run_times.constraints(self.problem, kinds, seconds):
            self.add(constraint)

    def minimise(self, scale: float = 1.0) -> None:
        self.model.cost = pyo.Expression(expr=pyo.quicksum(self.costs))
        total = self.model.cost + pyo.quicksum(self.penalties)
        self.model.objective = pyo.Objective(expr=total * scale)
