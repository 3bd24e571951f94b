from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd_models.evaluate import evaluate, refill_cost
from mpcd_models.plant import Plant, Source, Tank, VolumeCurve
from mpcd_models.problem import Past, Rules
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule
from sites import ONE_PUMP, hourly, kinds, problem, station

CASCADE = Plant(
    (Tank("low", 0, 500), Tank("high", 0, 500)),
    (
        station("well", "low", ("W", 100, 10), draws_from="aquifer"),
        station("lift", "high", ("L", 50, 10), draws_from="low", start_cost=2),
    ),
    (Source("aquifer", 120),),
)


def test_levels_and_bill_of_a_cascade():
    posed = problem(CASCADE, [[10, 20]] * 3, [1, 2, 3], [100, 100])
    outcome = evaluate(posed, hourly(W=[1, 1, 0], L=[0, 1, 1]))
    assert outcome.trajectory.volume_m3.T.tolist() == [[100, 190, 230, 170], [100, 80, 110, 140]]
    assert [(c.subject, c.item, c.cost) for c in outcome.bill] == [
        ("well", "energy", 30),
        ("lift", "energy", 50),
        ("lift", "starts", 2),
    ]
    assert (outcome.cost, outcome.kwh, outcome.peak_kw, outcome.violations) == (82, 40, 20, ())


def test_a_peak_inside_a_step_is_seen():
    half_hour = Schedule.from_switches(["A"], {0: {"A": 1}, 1800: {"A": 0}}, 3600)
    outcome = evaluate(problem(ONE_PUMP, [20], [2], 95), half_hour)
    assert outcome.cost == 4
    assert [v.message for v in outcome.violations] == [
        "tank t rises to 105.0 m3, above its maximum of 100.0 m3"
    ]


@pytest.mark.parametrize(
    ("settings", "initial", "rules", "broken"),
    [
        ([0, 0], 30, Rules(), {"tank_low", "tank_end"}),
        ([0, 0], 50, Rules(), {"tank_end"}),
        ([1, 0], 80, Rules(), set()),
        ([1, 0], 80, Rules(never_full=True), {"tank_high"}),
        ([1, 0], 50, Rules(grid_s=7200), {"grid"}),
        ([1, 0], 50, Rules(max_starts=0), {"starts"}),
        ([1, 0], 50, Rules(max_starts=1), set()),
    ],
)
def test_each_limit_is_named(settings, initial, rules, broken):
    posed = problem(ONE_PUMP, [20, 20], [1, 1], initial, rules=rules)
    assert kinds(evaluate(posed, hourly(A=settings))) == broken


def test_source_limit_and_unlisted_combination():
    plant = replace(CASCADE, sources=(Source("aquifer", 90),))
    posed = problem(plant, [[0, 0]], [1], [100, 100])
    assert kinds(evaluate(posed, hourly(W=[1], L=[0]))) == {"source_flow"}
    plant = Plant((Tank("t", 0, 100),), (station("s", "t", ("A", 10, 1), ("B", 20, 1)),))
    assert kinds(evaluate(problem(plant, [0], [1], 0), hourly(A=[1], B=[1]))) == {"combination"}


def test_starts_count_from_the_past_or_else_around_the_clock():
    posed, schedule = problem(ONE_PUMP, [20] * 3, [1] * 3, 50), hourly(A=[1, 0, 1])
    assert evaluate(posed, schedule).starts == {"A": 1}
    assert evaluate(replace(posed, past=Past(frozenset())), schedule).starts == {"A": 2}


def test_a_past_start_counts_until_it_is_a_day_old():
    past = Past(frozenset(), {"A": [-23 * 3600]})
    posed = problem(ONE_PUMP, [20] * 2, [1] * 2, 50, rules=Rules(max_starts=1), past=past)
    assert kinds(evaluate(posed, hourly(A=[1, 0]))) == {"starts"}
    assert kinds(evaluate(posed, hourly(A=[0, 1]))) == set()


def test_water_in_an_upper_tank_carries_the_cost_of_both_lifts():
    posed = problem(CASCADE, [[0, 10]], [1], [100, 100])
    reference = evaluate(posed, hourly(W=[1], L=[1]))
    idle = evaluate(posed, hourly(W=[0], L=[0]))
    assert refill_cost(posed, idle.trajectory.volume_m3[-1], reference) == pytest.approx(
        10 * (10 / 100 + 10 / 50)
    )


@given(st.sets(st.integers(0, 500), min_size=2), st.sets(st.integers(-50, 550), min_size=2))
def test_means_of_a_profile_equal_those_of_its_seconds(own, other):
    own, other = np.array(sorted(own)), np.array(sorted(other))
    profile = Profile(own, np.cos(own[:-1, None]))
    expected = [profile.at(np.arange(a, b)).mean() for a, b in pairwise(other)]
    assert profile.mean_over(other)[:, 0] == pytest.approx(expected)


@given(st.floats(-2, 12))
def test_a_volume_curve_inverts_beyond_its_ends_too(level_m):
    curve = VolumeCurve((0, 2, 7), (0, 300, 1500))
    assert curve.level_m(curve.volume_m3(level_m)) == pytest.approx(level_m, abs=1e-9)
