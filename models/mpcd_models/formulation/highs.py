"""HiGHS behind Pyomo, set up alike for every planner."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import pyomo.core as pyo
from pyomo.contrib.solver.solvers.highs import Highs

from mpcd_models.profile import Floats

Expression = Any
ANY = 2**31 - 1
"""HiGHS's largest count."""


@dataclass(frozen=True)
class Solution:
    objective: float
    bound: float | None


class _SilentHighs(Highs):  # type: ignore[misc]
    def add_block(self, block: pyo.Block) -> None:
        """Pyomo pipes HiGHS's log to a thread, and hangs if the pipe fills as a model is loaded."""
        self._solver_model.setOptionValue("output_flag", False)
        super().add_block(block)


class Solver:
    """Keeps one model in HiGHS from solve to solve. It sees no change unless it is told."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.model = model
        self._highs = _SilentHighs()
        self._results: Any = None
        self._columns = np.zeros(0, int)
        updates = self._highs.config.auto_updates
        for check in list(updates):
            updates[check] = False

    def solve(
        self,
        seconds: float,
        *,
        relaxed: bool = False,
        gap: float = 0.0,
        warm: bool = False,
        nodes: int | None = None,
        load: bool = True,
    ) -> Solution | None:
        """Load the best solution found into the model; None if there is none.

        `gap` is absolute, because a penalty that cannot be avoided would swamp a relative one.
        With `warm`, the values of the integer variables are the first solution.
        """
        if seconds <= 0:
            return None
        self._results = results = self._highs.solve(
            self.model,
            time_limit=seconds + self._counted_s(relaxed),
            threads=1,
            rel_gap=0.0,
            abs_gap=gap,
            warmstart_discrete_vars=warm,
            solver_options={"solve_relaxation": relaxed, "mip_max_nodes": min(nodes or ANY, ANY)},
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        if results.incumbent_objective is None:
            return None
        if load:
            results.solution_loader.load_vars()
        return Solution(results.incumbent_objective, results.objective_bound)

    def _counted_s(self, relaxed: bool) -> float:
        """HiGHS counts all earlier solves against an LP's time limit, and none against a MILP's."""
        if not self._results:
            return 0.0
        highs = self._highs._solver_model  # Pyomo has no public way to HiGHS's clock
        whole = not relaxed and highspy.HighsVarType.kInteger in highs.getLp().integrality_
        return 0.0 if whole else float(highs.getRunTime())

    def update(self, variables: list[Expression]) -> None:
        """Tells HiGHS that these variables' bounds or domains have changed."""
        if self._results:
            self._highs.update_variables(variables)

    def update_parameters(self) -> None:
        """Tells HiGHS that the values of the model's mutable parameters have changed."""
        if self._results:
            self._highs.update_parameters()

    def values(self, variables: list[Expression]) -> Floats:
        """The solution for all the model's variables. This is far faster than loading it."""
        if len(self._columns) != len(variables):
            columns = self._highs._pyomo_var_to_solver_var_map
            self._columns = np.array([columns.get(id(variable), -1) for variable in variables])
        return np.asarray(np.append(self._highs._sol.col_value, 0.0)[self._columns])

    def prices(self, rows: Iterable[Expression]) -> Floats:
        """After a relaxed solve: what one more unit on the right of each row would save."""
        rows = list(rows)
        duals = self._results.solution_loader.get_duals(rows) if rows else {}
        return -np.array([duals[row] for row in rows])
