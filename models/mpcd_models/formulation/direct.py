"""Solving a `Programme` in HiGHS without a Pyomo model.

Retiming and the goal programme pose a new LP in each of many iterations. No Pyomo model could be
kept from one to the next, and to build each would take longer than to solve it.
"""

from typing import Any

import highspy
import numpy as np
from scipy.sparse import csr_array

from mpcd_models.formulation.kept import Programme
from mpcd_models.profile import Floats

TYPICAL_OBJECTIVE = 1000.0
"""Costs are scaled so that a typical objective has this size, whatever the currency."""


def loaded(programme: Programme, typical_cost: float, **options: Any) -> Any:
    """A HiGHS instance that holds the programme, with these solver options."""
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(option, value)
    for _, cost, least, most in programme.variables:
        scaled = cost * TYPICAL_OBJECTIVE / typical_cost
        highs.addCols(len(cost), scaled, least, most, 0, *np.zeros((3, 0), np.int32))
    for each in (each for each in programme.constraints if each.variables):
        variables, coefficients = np.hstack(each.variables), np.hstack(each.coefficients)
        used = np.nonzero(coefficients)
        shape = len(each.most), highs.getNumCol()
        rows = csr_array((coefficients[used], (used[0], variables[used])), shape)
        highs.addRows(
            shape[0], each.least, each.most, rows.nnz, rows.indptr, rows.indices, rows.data
        )
    return highs


def best_values(highs: Any, seconds: float) -> Floats | None:
    """The variables' values in the best solution found within `seconds`; None if there is none."""
    if seconds <= 0:
        return None
    # HiGHS counts all solves of one instance against its time limit.
    highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
    highs.run()
    found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if found else None
