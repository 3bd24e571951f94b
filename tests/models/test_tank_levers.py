"""A flow weight steadies a tank's level, and a least turnover moves it."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import milp
from mpcd_models.plant import Plant, Tank
from mpcd_models.problem import Past
from mpcd_models.profile import Profile
from mpcd_models.rules.turnover import daily_targets, fullest_hour
from networks import ample, counted, day_problem, write_town
from sites import MONDAY, daily_demand, hourly, problem, site, station

H, DAY = 3600, 86400


def planned(posed):
    return evaluate(posed, milp.plan(counted(posed, 20 if posed.hydraulics else 1), ample).schedule)


def moved_m3(posed, outcome, k=0):
    return np.abs(np.diff(outcome.trajectory.volume_at(posed.edges_s)[:, k])).sum()


def tower(folder, keys, start=MONDAY, hours=24):
    demand = Profile(np.arange(hours + 1) * H, daily_demand(hours)[:, None])
    return site(folder, ("[tanks.tower]", f"[tanks.tower]\n{keys}")).problem(
        start, hours * H, demand
    )


def one_tank(least, initial_m3=500):
    plant = Plant((Tank("t", 100, 1000, min_turnover=least),), (station("s", "t", ("A", 40, 4)),))
    return problem(plant, [20] * 48, [1] * 48, initial_m3)


def test_chatter_is_no_turnover():
    # The same water goes in and out under both.
    chatter, swing = [1, 0] * 12, [1] * 12 + [0] * 12
    assert not evaluate(one_tank(0.3), hourly(A=swing + swing)).violations
    (broken,) = evaluate(one_tank(0.3), hourly(A=swing + chatter)).violations
    assert (broken.kind, broken.subject) == ("turnover", "t")
    assert "3.8% of its water on day 2" in broken.message


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0.01, 0.85), st.floats(100, 1000), st.integers(-24, 24), st.booleans())
def test_every_day_has_targets_that_give_the_turnover(least, initial_m3, hour, closed_loop):
    past = Past(frozenset()) if closed_loop else None
    targets = daily_targets(replace(one_tank(least, initial_m3), fullest_s=hour * H, past=past), 0)
    first_day = [target for target in targets if 0 < target.from_s <= DAY]
    high, low = max(m.min_m3 for m in first_day), min(m.max_m3 for m in first_day)
    assert 100 < low <= high * (1 - least)
    assert high < 1000


def test_targets_keep_their_time_of_day_as_the_horizon_recedes(tmp_path):
    for hour in (0, 5, 7, 23):
        posed = tower(tmp_path, "min_turnover = 0.3", MONDAY + timedelta(hours=hour), 48)
        targets = daily_targets(replace(posed, past=Past(frozenset())), 0)
        hours = {((hour + target.from_s // H) % 24, target.min_m3 > 0) for target in targets}
        assert hours == {(6, True), (22, False)}


def test_a_tank_is_fullest_as_the_price_rises():
    assert fullest_hour(np.where((np.arange(24) >= 16) & (np.arange(24) < 21), 3.0, 1.0)) == 16
    assert fullest_hour(np.ones(24)) == 6


def test_tables_of_states_keep_both_levers(tmp_path):
    free = planned(posed := tower(tmp_path, ""))
    steady = planned(tower(tmp_path, "flow_weight = 0.2"))
    assert moved_m3(posed, steady) < 0.6 * moved_m3(posed, free)
    assert steady.cost == evaluate(posed, steady.schedule).cost > free.cost
    assert not steady.violations
    both = tower(tmp_path, "flow_weight = 0.2\nmin_turnover = 0.5")
    assert [v.kind for v in evaluate(both, steady.schedule).violations] == ["turnover"]
    assert not planned(both).violations


@pytest.mark.parametrize("grid", [60, H])
def test_a_model_keeps_both_levers(tmp_path, grid):
    path, weight = write_town(tmp_path), {("tanks", "low", "flow_weight"): 0.2}
    free = planned(posed := day_problem(path, grid=grid))
    steady = planned(day_problem(path, weight, grid=grid))
    assert moved_m3(posed, steady) < 0.7 * moved_m3(posed, free)
    both = day_problem(path, weight | {("tanks", "low", "min_turnover"): 0.55}, grid=grid)
    assert [v.kind for v in evaluate(both, steady.schedule).violations] == ["turnover"]
    assert not planned(both).violations


def test_a_turnover_beyond_the_band_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"min_turnover.*less than 0\.89"):
        tower(tmp_path, "min_turnover = 20")
