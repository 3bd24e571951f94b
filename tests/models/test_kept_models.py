"""A Pyomo model that is kept gives what a new one would."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.optimize import linprog

from mpcd_models.formulation import kept
from mpcd_models.formulation.direct import best_values, loaded
from mpcd_models.formulation.kept import KeptModels, Programme


def blend(costs, yields, needs):
    programme = Programme()
    amounts = programme.add("amount", costs)
    short = programme.add("short", np.full(len(needs), 50.0))
    rows = programme.require("need", (yields, amounts[None]), (1, short), least=needs)
    return programme, rows


def test_changed_costs_coefficients_and_bounds_need_few_new_models():
    random, models = np.random.default_rng(0), KeptModels()
    with patch.object(kept, "Model", side_effect=kept.Model) as built:
        for _ in range(30):
            costs, needs = random.uniform(1, 3, 6), random.uniform(1, 9, 4)
            yields = random.uniform(0.1, 2, (4, 6)) * (random.random((4, 6)) < 0.6)
            programme, rows = blend(costs, yields, needs)
            solved = models.solve(programme, lambda: 60)
            fresh = linprog([*costs, *[50] * 4], -np.c_[yields, np.eye(4)], -needs)
            assert solved.objective == pytest.approx(fresh.fun)
            assert solved.values == pytest.approx(fresh.x, abs=1e-6)
            assert best_values(loaded(programme, 7.0), 60) == pytest.approx(fresh.x, abs=1e-6)
            assert solved.prices[rows] == pytest.approx(fresh.ineqlin.marginals, abs=1e-6)
    assert built.call_count <= 4


def test_a_model_that_fails_from_its_last_basis_is_built_anew():
    models, (programme, _) = KeptModels(), blend([1.0], np.ones((1, 1)), np.array([2.0]))
    models.solve(programme, lambda: 60)
    (model,) = models._models.values()
    with patch.object(model, "solve", return_value=None):
        assert models.solve(programme, lambda: 60).objective == pytest.approx(2)


def test_thousands_of_rows_without_a_bound_do_not_hang_the_solver():
    """HiGHS remarks on each, into a pipe that Pyomo does not empty meanwhile."""
    programme = Programme()
    amounts = programme.add("amount", np.ones(3000))
    programme.require("least", (1, amounts), least=np.ones(3000))
    assert KeptModels().solve(programme, lambda: 60).objective == pytest.approx(3000)
