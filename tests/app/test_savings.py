"""The water left in store must not pass for a saving."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from mpcd.report.comparison import Comparison
from mpcd_models.evaluate import evaluate
from mpcd_models.plant import Plant, Tank
from sites import hourly, problem, station

TABLED = SimpleNamespace(network=None)
PLANT = Plant((Tank("t", 0, 1000),), (station("s", "t", ("A", 40, 4)),))
POSED = problem(PLANT, [20] * 4, [1, 1, 3, 5], 500)
"""A cubic metre costs 0.1, 0.1, 0.3 and 0.5 in the four hours, and two of them meet the demand."""


def compared(ours, theirs, posed=POSED):
    outcomes = (evaluate(posed, hourly(A=runs)) for runs in (ours, theirs))
    return Comparison(TABLED, "", "", posed, *outcomes, {})


def refills(result):
    return [result.refill(operation) for operation in (result.ours, result.local)]


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ([1, 0, 0, 0], [0, 0, 1, 0], [40 * 0.3, 40 * 0.3]),
        ([1, 1, 1, 0], [0, 1, 1, 1], [-40 * 0.3, -40 * 0.3]),
        ([1, 1, 0, 0], [0, 0, 1, 0], [0, 40 * 0.3]),
        ([1, 1, 0, 0], [0, 1, 1, 1], [0, -40 * 0.3]),
    ],
)
def test_as_far_as_the_baseline_goes_water_has_its_mean_cost(ours, theirs, expected):
    assert refills(compared(ours, theirs)) == pytest.approx(expected)


def test_water_that_only_mpcd_lacks_is_charged_at_the_dearest_hour():
    assert refills(compared([1, 0, 0, 0], [0, 1, 1, 0])) == pytest.approx([40 * 0.5, 0])
    assert refills(compared([0, 0, 0, 0], [0, 0, 1, 0]))[0] == pytest.approx(40 * 0.3 + 40 * 0.5)


def test_water_that_only_mpcd_holds_is_credited_at_the_lower_mean_cost():
    assert refills(compared([1, 1, 1, 0], [0, 0, 1, 1]))[0] == pytest.approx(-40 * 0.5 / 3)
    assert refills(compared([0, 1, 1, 1], [1, 1, 0, 0]))[0] == pytest.approx(-40 * 0.1)


def test_water_by_gravity_does_not_cheapen_what_mpcd_lacks():
    """As much again flows in by itself, which halves the mean cost."""
    result = compared([1, 0, 0, 0], [1, 1, 0, 0], problem(PLANT, [20] * 4, [1] * 4, 500))
    thirstier = replace(result, problem=problem(PLANT, [40] * 4, [1] * 4, 500))
    assert refills(thirstier) == pytest.approx([40 * 0.1, 0])


@pytest.mark.parametrize(("first_lift", "kwh"), [(1, 4 + 8), (0, 8)])
def test_water_is_charged_for_each_lift_on_its_way(first_lift, kwh):
    booster = station("b", "high", ("B", 40, 8), draws_from="low")
    tanks = Tank("low", 0, 1000), Tank("high", 0, 1000)
    plant = Plant(tanks, (station("s", "low", ("A", 40, 4)), booster))
    posed = problem(plant, [[0, 20]] * 2, [1, 5], [500, 500])
    idle = evaluate(posed, hourly(A=[0, 0], B=[0, 0]))
    usual = evaluate(posed, hourly(A=[first_lift, 0], B=[1, 0]))
    assert refills(Comparison(TABLED, "", "", posed, idle, usual, {}))[0] == pytest.approx(kwh * 5)
