"""A Pyomo model that is kept from plan to plan, since to build one takes longer than to solve it.

Each plan states its `Programme` in arrays. If an earlier one had the same variables and
constraints, only the parameters of that one's model are changed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from mpcd_models.formulation.highs import Expression, Solver
from mpcd_models.problem import Deadline
from mpcd_models.profile import Bools, Floats, Ints

UNBOUNDED = 1e20
"""HiGHS takes this for infinity."""
MODELS_KEPT = 12
"""The most models kept. A day's plans have a few shapes, as charges and rules come and go."""

Term = tuple[ArrayLike, Ints]
"""Coefficients and variables. Their first axes are the constraint's, and the rest are summed."""


class _Variables(NamedTuple):
    name: str
    cost: Floats
    least: Floats
    most: Floats


class _Constraints(NamedTuple):
    name: str
    variables: list[Ints]
    coefficients: list[Floats]
    """Both by term, and [row, entry]."""
    least: Floats
    most: Floats


class Programme:
    """A linear programme, to be minimised. Variables and constraints are known by their numbers."""

    def __init__(self) -> None:
        self.variables: list[_Variables] = []
        self.constraints: list[_Constraints] = []

    def add(
        self,
        name: str,
        cost: ArrayLike,
        least: ArrayLike = 0.0,
        most: ArrayLike = np.inf,
    ) -> Ints:
        """Adds variables with these costs and bounds. Returns their numbers, shaped as `cost`."""
        first, shape = sum(len(each.cost) for each in self.variables), np.shape(cost)
        flat = (_flat(values, shape) for values in (cost, least, most))
        self.variables.append(_Variables(name, *flat))
        return first + np.arange(np.prod(shape, dtype=int)).reshape(shape)

    def require(
        self, name: str, *terms: Term, least: ArrayLike = -np.inf, most: ArrayLike = np.inf
    ) -> Ints:
        """Adds rows: least <= sum of the terms <= most. Returns their numbers, shaped as those."""
        first = sum(len(each.most) for each in self.constraints)
        shape = np.broadcast_shapes(np.shape(least), np.shape(most))
        count, parts = int(np.prod(shape)), []
        for term in terms if count else ():
            own = np.broadcast_shapes(*map(np.shape, term))
            full = (*shape, *own[len(shape) :])
            parts.append([np.broadcast_to(part, full).reshape(count, -1) for part in term])
        variables, coefficients = [v for _, v in parts], [c.astype(float) for c, _ in parts]
        bounds = _flat(least, shape), _flat(most, shape)
        self.constraints.append(_Constraints(name, variables, coefficients, *bounds))
        return first + np.arange(count).reshape(shape)

    def structure(self) -> int:
        columns = [(each.name, len(each.cost)) for each in self.variables]
        rows = [(c.name, *(v.tobytes() for v in c.variables)) for c in self.constraints]
        return hash((*columns, *rows))

    def arrays(self) -> Iterator[Floats]:
        for each in self.variables:
            yield from (each.cost, each.least, each.most)
        for rows in self.constraints:
            yield from (rows.least, rows.most, *rows.coefficients)


def _flat(values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(np.asarray(values, float), shape).ravel().clip(-UNBOUNDED, UNBOUNDED)


class Solved(NamedTuple):
    values: Floats
    """By variable."""
    prices: Floats
    """By constraint: what one more unit of its bound would save."""
    objective: float


class _Data:
    """One array of a model. Only the entries that have ever changed are Pyomo parameters."""

    def __init__(self, values: Floats, changing: Bools) -> None:
        self.values, self.changing = values, changing
        self.entries = values.astype(object)
        self.parameters: list[Expression] = []

    def declare(self, model: pyo.ConcreteModel, name: str) -> None:
        if self.changing.any():
            first = dict(enumerate(self.values[self.changing].tolist()))
            model.add_component(name, own := pyo.Param(list(first), mutable=True, initialize=first))
            self.parameters = list(own.values())
            self.entries[self.changing] = np.fromiter(self.parameters, object)

    def fits(self, values: Floats) -> bool:
        return not ((values != self.values) & ~self.changing).any()

    def grown(self, values: Floats) -> "_Data":
        """With more parameters: an entry that changes in one step soon does so in the others."""
        changing = self.changing | (values != self.values)
        return _Data(values, np.broadcast_to(changing.any(axis=0), values.shape))

    def update(self, values: Floats) -> None:
        new, old = values[self.changing], self.values[self.changing]
        for i, value in zip(
            np.flatnonzero(new != old).tolist(), new[new != old].tolist(), strict=True
        ):
            self.parameters[i].set_value(value)
        self.values = values


class Model:
    def __init__(self, programme: Programme, earlier: "Model | None" = None) -> None:
        """What differs from an `earlier` one of the same structure becomes a parameter."""
        data = [_Data(values, np.zeros(values.shape, bool)) for values in programme.arrays()]
        data = list(map(_Data.grown, earlier.data, programme.arrays())) if earlier else data
        self.data: list[_Data] = data
        model = pyo.ConcreteModel()
        for i, each in enumerate(data):
            each.declare(model, f"data_{i}")
        entries = (each.entries.tolist() for each in data)
        self.variables: list[Expression] = []
        self._rows: list[Expression] = []
        costs: list[Expression] = []
        for i, columns in enumerate(programme.variables):
            own = pyo.Var(range(len(columns.cost)))
            model.add_component(f"{columns.name}_{i}", own)
            costs += next(entries)
            for variable, *bounds in zip(own.values(), next(entries), next(entries), strict=True):
                variable.bounds = bounds
                self.variables.append(variable)
        for i, rows in enumerate(programme.constraints):
            model.add_component(f"{rows.name}_rows_{i}", own := pyo.ConstraintList())
            least, most, *coefficients = (next(entries) for _ in range(2 + len(rows.variables)))
            variables = [numbers.tolist() for numbers in rows.variables]
            for r, (lower, upper) in enumerate(zip(least, most, strict=True)):
                factors = (c for term in coefficients for c in term[r])
                body = self._sum(factors, (v for term in variables for v in term[r]))
                self._rows.append(own.add((lower, body, upper)))
        model.objective = pyo.Objective(expr=self._sum(iter(costs), iter(range(len(costs)))))
        self.solver = Solver(model)

    def _sum(self, factors: Iterator[Expression], numbers: Iterator[int]) -> Expression:
        pairs = zip(factors, numbers, strict=True)
        terms = ((c, self.variables[v]) for c, v in pairs if not isinstance(c, float) or c)
        return LinearExpression(list(map(MonomialTermExpression, terms)))

    def fix(self, numbers: Ints, value: float) -> None:
        """Fixes these variables for the solves that follow. The model must have been solved."""
        self._set_bounds(numbers, [(value, value)] * len(numbers))

    @contextmanager
    def bounded(self, numbers: Ints, value: float) -> Iterator[None]:
        """As `fix`, for a while."""
        before = [self.variables[i].bounds for i in numbers.tolist()]
        self.fix(numbers, value)
        yield
        self._set_bounds(numbers, before)

    def _set_bounds(self, numbers: Ints, bounds: list[tuple[float, float]]) -> None:
        variables = [self.variables[i] for i in numbers.tolist()]
        for variable, own in zip(variables, bounds, strict=True):
            variable.bounds = own
        self.solver.update(variables)

    def solve(self, deadline: Deadline) -> Solved | None:
        self.solver.update_parameters()
        found = self.solver.solve(deadline(), load=False)
        if not found or found.bound is None:
            return None
        values = self.solver.values(self.variables)
        prices = self.solver.prices(self._rows)
        return Solved(values, prices, found.objective)


class KeptModels:
    def __init__(self) -> None:
        self._models: dict[int, Model] = {}

    def solve(self, programme: Programme, deadline: Deadline) -> Solved | None:
        """The optimum, from a kept model where one fits; None if time runs out."""
        arrays, key = list(programme.arrays()), programme.structure()
        model, solved = self._models.pop(key, None), None
        if model and all(map(_Data.fits, model.data, arrays)):
            for data, values in zip(model.data, arrays, strict=True):
                data.update(values)
            solved = model.solve(deadline)
        # HiGHS can fail from the basis of the last plan, and then succeeds from none.
        if not solved and deadline() > 0:
            model = Model(programme, model)
            solved = model.solve(deadline)
        if model:
            self._models = dict([*self._models.items(), (key, model)][-MODELS_KEPT:])
        return solved
