"""HiGHS's time limit over several solves of one model."""

import numpy as np
import pyomo.core as pyo
import pytest

from mpcd_models.formulation.highs import Solver

SECONDS = 0.1


@pytest.fixture
def spent():
    """A solver that has used up one time limit on a knapsack far too hard for it."""
    random, model = np.random.default_rng(0), pyo.ConcreteModel()
    model.taken = pyo.Var(range(150), domain=pyo.Binary)

    def total(least, most):
        return pyo.quicksum(random.uniform(least, most) * x for x in model.taken.values())

    model.room = pyo.ConstraintList()
    for _ in range(40):
        model.room.add(total(1, 100) <= 1800)
    model.worth = pyo.Objective(expr=-total(50, 60))
    (solver := Solver(model)).solve(SECONDS)
    return solver


def test_a_relaxation_has_its_own_time(spent):
    before_s = spent._highs._solver_model.getRunTime()
    assert spent.solve(600, relaxed=True).objective == pytest.approx(relaxed_anew(spent))
    assert time_limit(spent) == pytest.approx(600 + before_s) != 600


def test_so_has_a_model_that_is_left_without_integers(spent):
    for variable in (variables := list(spent.model.taken.values())):
        variable.domain = pyo.UnitInterval
    spent.update(variables)
    before_s = spent._highs._solver_model.getRunTime()
    assert spent.solve(600).objective == pytest.approx(relaxed_anew(spent))
    assert time_limit(spent) == pytest.approx(600 + before_s) != 600


def test_branching_gets_no_more_than_its_own_time(spent):
    spent.solve(0.01)
    assert time_limit(spent) == 0.01


def time_limit(solver):
    return solver._highs._solver_model.getOptions().time_limit


def relaxed_anew(solver):
    return Solver(solver.model).solve(600, relaxed=True).objective
