from dataclasses import replace
from functools import cache
from itertools import product
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_models.evaluate import evaluate
from mpcd_models.planners import level_control, linear, milp
from mpcd_models.planners.linear import integer
from mpcd_models.planners.papers import dp
from mpcd_models.plant import Plant, Source, Tank
from mpcd_models.problem import Effort, Past, Rules
from mpcd_models.schedule import Schedule
from sites import ONE_PUMP, daily_demand, problem, station
from table_problems import KINDS, random_problem, restricted


def planned(posed, seconds=60):
    return evaluate(posed, milp.plan(posed, lambda: seconds).schedule)


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_the_milp_equals_brute_force(seed):
    assert_equals_brute_force(random_problem(seed))


@pytest.mark.parametrize("seed", range(9))
def test_the_milp_equals_brute_force_with_holds_and_least_times(seed):
    assert_equals_brute_force(restricted(random_problem(seed), seed))


@cache
def plain_plan(seed):
    plain = replace(random_problem(seed, steps=3), rules=Rules())
    return plain, planned(plain).schedule


@pytest.mark.parametrize("kind", KINDS)
def test_the_milp_equals_brute_force_with_each_charge_and_rule(kind):
    """Sites are drawn until two have been met on which a planner blind to it does worse."""
    mattered = 0
    for seed in range(60):
        plain, schedule = plain_plan(seed)
        posed = KINDS[kind](plain, np.random.default_rng(seed).uniform)
        blind, aware = evaluate(posed, schedule), planned(posed)
        differs = not aware.violations and (blind.violations or blind.cost > aware.cost + 0.01)
        if differs or not seed:
            assert_equals_brute_force(posed)
        if (mattered := mattered + bool(differs)) == 2:
            break
    assert mattered == 2


def brute_force(posed):
    """The least cost of all hourly schedules in which the evaluator finds no fault."""
    plant, best = posed.plant, np.inf
    pairs = list(product(*(group.states for group in plant.groups)))
    schedules = np.array(list(product(range(len(pairs)), repeat=len(posed.step_hours))))
    on = np.array([[pump in a.pumps | b.pumps for pump in "ABC"] for a, b in pairs])[schedules]
    m3h = np.array([[state.flow_m3h for state in pair] for pair in pairs])[schedules]
    kw = np.array([[state.power_kw for state in pair] for pair in pairs])[schedules]
    m3 = posed.initial_m3 + (m3h @ plant.into_zones - posed.step_demand_m3).cumsum(axis=1)
    outside_m3 = np.maximum(plant.min_m3 - m3, m3 - plant.max_m3).max(axis=1)
    possible = np.maximum(outside_m3, posed.end_m3 - m3[:, -1]).max(axis=1) < 0.2
    # But for generation, other charges only add to that for energy.
    energy_cost = (kw * posed.prices.values).sum(axis=(1, 2))
    if any(meter.other for meter in posed.meters):
        energy_cost[:] = -np.inf
    for i in energy_cost.argsort():
        if possible[i] and energy_cost[i] < best:
            outcome = evaluate(posed, Schedule.from_steps("ABC", posed.edges_s, on[i] * 1))
            best = best if outcome.violations else min(best, outcome.cost)
    return best


def assert_equals_brute_force(posed):
    best = brute_force(posed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear, "GOOD_ENOUGH", 0)
        outcome = planned(posed)
    # It may also switch where a hold or a rule changes inside an hour, and so do better.
    if best < np.inf:
        assert (outcome.violations, max(outcome.cost, best)) == ((), pytest.approx(best))


def test_the_rounding_alone_finds_the_optimum_for_one_tank(monkeypatch):
    duties = ("A", 120, 30), ("B", 150, 40), ("A+B", 250, 69)
    plant = Plant((Tank("t", 200, 1200),), (station("s", "t", *duties),))
    posed = problem(plant, daily_demand(24), [0.1] * 6 + [0.3] * 16 + [0.1] * 2, 600)
    proved = dp.plan(posed, lambda: 60)
    monkeypatch.setattr(integer, "SOLVER_SHARE", 0)
    optimum, rounded = evaluate(posed, proved.schedule), planned(posed)
    assert proved.gap == 0
    assert (rounded.cost, rounded.violations) == (pytest.approx(optimum.cost), ())


def test_there_is_a_plan_when_demand_exceeds_the_pumps():
    outcome = planned(problem(ONE_PUMP, [70] * 3, [9] * 3, 50))
    assert outcome.trajectory.running.all()
    assert {violation.kind for violation in outcome.violations} == {"tank_low", "tank_end"}


def test_an_empty_tank_outranks_a_source_limit():
    pump = station("s", "t", ("A", 40, 4), draws_from="well")
    plant = Plant((Tank("t", 0, 100),), (pump,), (Source("well", 30),))
    outcome = planned(problem(plant, [30], [1], 10))
    assert [violation.kind for violation in outcome.violations] == ["source_flow"]


def test_the_margin_is_kept_although_it_costs_more():
    posed = problem(ONE_PUMP, [20] * 4, [5, 5, 1, 1], 45)
    assert planned(posed).trajectory.volume_m3.min() == 5
    assert planned(replace(posed, margin_m3=np.array([15]))).trajectory.volume_m3.min() == 25


def test_a_cost_per_start_joins_runs():
    dear = Plant(ONE_PUMP.tanks, (station("s", "t", ("A", 40, 4), start_cost=5),))
    free, joined = (planned(problem(p, [20] * 4, [1, 2, 1, 2], 50)) for p in (ONE_PUMP, dear))
    assert (free.starts, joined.starts) == ({"A": 2}, {"A": 1})


@pytest.mark.parametrize(("seconds", "planner"), [([], "level"), ([60] * 9, "rounded LP")])
def test_the_best_schedule_so_far_is_used_when_time_runs_out(seconds, planner):
    posed = problem(ONE_PUMP, [20] * 24, [1] * 24, 50, end_m3=np.zeros(1))
    plan = milp.plan(posed, lambda: seconds.pop() if seconds else 0)
    assert (plan.planner, evaluate(posed, plan.schedule).violations) == (planner, ())


def test_level_control_swings_between_its_triggers_on_the_thriftiest_pump():
    duties = ("A", 60, 9), ("B", 60, 6), ("A+B", 110, 15)
    plant = Plant((Tank("t", 0, 100, triggers_m3=(40, 80)),), (station("s", "t", *duties),))
    posed = problem(plant, [30] * 12, [1] * 12, 50)
    outcome = evaluate(posed, level_control.plan(posed).schedule)
    volume_m3 = outcome.trajectory.volume_m3
    assert (volume_m3.min(), volume_m3.max()) == pytest.approx((40, 80), abs=0.6)
    assert outcome.starts["A"] == 0 < outcome.starts["B"]


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_level_control_skips_only_scans_that_change_nothing(seed):
    posed = restricted(random_problem(seed, steps=24), seed)
    with patch.object(level_control, "LOOK_AHEAD", 1):
        scan_by_scan = level_control.plan(posed).schedule
    assert list(level_control.plan(posed).schedule.events()) == list(scan_by_scan.events())


def test_level_control_keeps_to_the_source_and_spares_the_suction_tank():
    well = station("well", "low", ("A", 20, 2), ("A+B", 40, 5), draws_from="s")
    lift = station("lift", "high", ("C", 60, 6), draws_from="low")
    plant = Plant((Tank("low", 10, 100), Tank("high", 0, 900)), (well, lift), (Source("s", 25),))
    posed = problem(plant, [[0, 10]] * 12, [1] * 12, [50, 100], end_m3=np.zeros(2))
    outcome = evaluate(posed, level_control.plan(posed).schedule)
    assert outcome.violations == ()
    assert outcome.starts["C"] > 1


@pytest.mark.parametrize("past", [None, Past(frozenset())], ids=["alone", "in closed loop"])
def test_of_plans_that_cost_the_same_the_calm_one_is_taken(past):
    """Six hours of pumping are needed, at any time. In one run they just fit."""
    plant = Plant((Tank("t", 0, 200),), ONE_PUMP.stations)
    posed = problem(plant, [10] * 24, [1] * 24, 100, past=past)
    outcome = planned(posed)
    assert (outcome.cost, outcome.starts, outcome.violations) == (24, {"A": 1}, ())
    roomy = problem(
        Plant((Tank("t", 0, 400),), ONE_PUMP.stations), [10] * 24, [1] * 24, 100, past=past
    )
    volume_m3 = planned(roomy).trajectory.volume_m3
    assert volume_m3.min() >= 100


def test_with_short_steps_the_tank_is_full_just_when_power_becomes_dear():
    """Whole hours reach 90 m3 by then, and the dear hours take 95."""
    posed = problem(
        ONE_PUMP, [10, 10, 10, 47.5, 47.5, 0, 0], [1, 1, 1, 9, 9, 1, 1], 40, end_m3=np.zeros(1)
    )
    coarse, fine = (planned(replace(posed, effort=Effort(fine=s))) for s in (False, True))
    assert (coarse.cost, fine.cost, fine.violations) == (
        pytest.approx(4 * 2 + 36),
        pytest.approx(4 * 2.25),
        (),
    )
