"""The Pyomo model as a MILP, in which each group has one whole state in each slot."""

import numpy as np
import pyomo.core as pyo

from mpcd_models.formulation.highs import Expression
from mpcd_models.formulation.kept import Model
from mpcd_models.planners.linear.model import Form, PlantModel, Relaxation, affordable
from mpcd_models.planners.linear.objective import score
from mpcd_models.planners.linear.rounding import Rounded
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.problem import Deadline

SOLVER_SHARE, CONTROLLER_SHARE = 0.9, 0.1
"""The share of the time left that HiGHS gets, offline and in the daemon. It often overruns."""


class IntegerModel:
    def __init__(self, linear: LinearProblem) -> None:
        self._linear = linear
        self._model = PlantModel(linear, np.arange(len(linear.horizon.edges_s)), Form.WHOLE)
        self._in_state = self._model.add_whole_states()
        self._pyomo = Model(self._model.programme)
        self.solver, self.constant = self._pyomo.solver, self._model.constant
        """`constant` is the part of the cost that the solver's objective leaves out."""

    @property
    def by_slot(self) -> list[list[Expression]]:
        """The variables that say which state each group has. They are continuous as yet."""
        return [[self._pyomo.variables[i] for i in row] for row in np.hstack(self._in_state)]

    def result(self, relaxation: Relaxation) -> Rounded:
        """The solver's last schedule, scored. Breaches that the relaxation also has are no
        fault."""
        values = self.solver.values(self._pyomo.variables)
        states = [values[own].argmax(axis=1) for own in self._in_state]
        volume_m3 = self._model.volume_m3(values)
        return Rounded(states, volume_m3, score(self._linear, states, volume_m3, relaxation))


def solved_from(
    linear: LinearProblem, relaxation: Relaxation, start: Rounded, deadline: Deadline, gap: float
) -> tuple[Rounded, float]:
    """The better of `start` and what HiGHS makes of it, and a bound. `gap` is in money."""
    share = CONTROLLER_SHARE if linear.horizon.recedes else SOLVER_SHARE
    if not affordable(linear.plant, len(linear.horizon.hours), share * deadline() / 5):
        return start, relaxation.bound
    model, pairs = IntegerModel(linear), zip(linear.plant.groups, start.states, strict=True)
    chosen = np.hstack([np.eye(len(group.counts))[states] for group, states in pairs])
    for variables, values in zip(model.by_slot, chosen.tolist(), strict=True):
        for variable, value in zip(variables, values, strict=True):
            variable.domain, variable.value = pyo.Integers, value
    nodes = linear.horizon.problem.effort.iterations
    solution = model.solver.solve(share * deadline(), gap=gap, warm=True, nodes=nodes, load=False)
    if not solution:
        return start, relaxation.bound
    found = min(start, model.result(relaxation), key=lambda each: each.score.objective)
    proved = -np.inf if solution.bound is None else solution.bound + model.constant
    return found, max(proved, relaxation.bound)
