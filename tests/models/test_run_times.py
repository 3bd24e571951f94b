from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.run import run_own_controls
from mpcd_models.planners import milp
from mpcd_models.planners.linear import integer
from mpcd_models.planners.network.min_times import keep_times
from mpcd_models.plant import Plant, Tank
from mpcd_models.problem import Effort, Hold, Past
from networks import day_problem, write_town
from sites import ONE_PUMP, daily_demand, hourly, problem, station, with_times

ROOMY = Plant((Tank("t", -1000, 1000),), ONE_PUMP.stations)
JUST_STARTED = Past(frozenset("A"), switched_s={"A": -600})


def broken(posed, schedule):
    return [violation.kind for violation in evaluate(posed, schedule).violations]


@pytest.mark.parametrize(
    ("on", "more", "expected"),
    [
        ([0, 1, 0, 0], {}, ["min_run"]),
        ([1, 0, 0, 1], {}, []),
        ([1, 1, 1, 0], {}, ["min_rest"]),
        ([0, 0, 0, 1], {"past": Past(frozenset())}, []),
        ([1, 0, 0, 0], {"past": Past(frozenset())}, ["min_run"]),
        ([1, 0, 0, 0], {"past": Past(frozenset("A"))}, []),
        ([1, 0, 0, 0], {"past": JUST_STARTED}, ["min_run"]),
        ([0, 0, 0, 0], {"past": JUST_STARTED, "holds": (Hold("A", 0, 0, 9000),)}, []),
    ],
)
def test_short_runs_and_rests_are_named(on, more, expected):
    posed = with_times(problem(ROOMY, [0] * 4, [1] * 4, 0, **more), 7200, 7200)
    assert broken(posed, hourly(A=on)) == expected


@pytest.mark.parametrize("past", [None, JUST_STARTED])
def test_the_rounding_alone_keeps_the_times(monkeypatch, past):
    duties = ("A", 120, 30), ("B", 150, 40), ("A+B", 250, 69)
    plant = Plant((Tank("t", 200, 1200),), (station("s", "t", *duties),))
    free = problem(plant, daily_demand(24), [0.3, 0.1] * 12, 600, past=past)
    posed = with_times(free, 3 * 3600, 2 * 3600)
    monkeypatch.setattr(integer, "SOLVER_SHARE", 0)
    assert "min_run" in broken(posed, milp.plan(free, lambda: 60).schedule)
    assert broken(posed, milp.plan(posed, lambda: 60).schedule) == []


def test_the_times_yield_to_a_full_tank_but_not_to_the_end_target():
    filling = problem(ONE_PUMP, [5] * 3, [1] * 3, 90, past=JUST_STARTED, end_m3=np.zeros(1))
    resting = problem(ONE_PUMP, [20] * 2, [1] * 2, 50, past=Past(frozenset(), switched_s={"A": 0}))
    for free, expected in ((filling, ["min_run"]), (resting, ["tank_end"])):
        posed = with_times(free, 7200, 7200)
        assert broken(posed, milp.plan(posed, lambda: 60).schedule) == expected


@given(
    st.lists(st.booleans(), min_size=24, max_size=24),
    st.integers(0, 9),
    st.integers(0, 9),
    st.booleans(),
)
def test_any_timetable_can_be_made_to_keep_the_times(on, run_h, rest_h, alone):
    free = problem(ROOMY, [0] * 24, [1] * 24, 0, past=None if alone else Past(frozenset()))
    posed, settings = with_times(free, run_h * 3000, rest_h * 3000), np.array(on, dtype=float)
    keep_times(posed, 0, posed.edges_s, settings, np.zeros(24, dtype=bool))
    assert broken(posed, hourly(A=settings)) == []


@pytest.mark.parametrize(("grid_s", "past"), [(60, None), (3600, None), (60, JUST_STARTED)])
def test_the_network_planner_keeps_the_times_and_still_saves(tmp_path, grid_s, past):
    free = day_problem(write_town(tmp_path), grid=grid_s)
    posed = with_times(replace(free, past=past, effort=Effort(iterations=20)), 3 * 3600, 2 * 3600)
    outcome = evaluate(posed, milp.plan(posed, lambda: 600).schedule)
    assert {violation.kind for violation in outcome.violations} <= ({"tank_end"} if past else set())
    assert outcome.cost < 0.85 * judge(free, *run_own_controls(free)).cost
