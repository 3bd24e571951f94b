"""Annealing, and the progressive method that its paper compares it with."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.core as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from mpcd.cli import app
from mpcd_models.billing.tariff import PeakRate, Tariff
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.formulation.highs import Solver
from mpcd_models.planners import milp, planner
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network.opening import opened, probed
from mpcd_models.planners.network.rounds import Rounds
from mpcd_models.planners.papers.anneal import cooling, tables
from mpcd_models.planners.papers.anneal.model import Carry, Part
from mpcd_models.planners.papers.anneal.moves import drawn
from mpcd_models.planners.papers.anneal.posing import posed_model
from mpcd_models.planners.papers.anneal.walk import Pace, Walk
from mpcd_models.plant import Plant, Tank
from mpcd_models.problem import Effort, Hold, Past, Rules
from network_problems import CHARGES, RULES
from network_problems import under as with_terms
from networks import BYPASS, day_problem, write_town
from sites import (
    ONE_PUMP,
    daily_demand,
    hourly,
    problem,
    station,
    with_times,
    write_demand,
    write_site,
)
from table_problems import KINDS, random_problem, restricted, under

METHODS = ["anneal", "progressive"]
DUTIES = ("A", 120, 30), ("B", 150, 40), ("A+B", 250, 69)
NIGHT_RATE = [0.1] * 6 + [0.3] * 16 + [0.1] * 2
HOURLY = Rules(grid_s=3600)


def planned(method, posed, iterations=8, seed=0, seconds=600):
    posed = replace(posed, effort=Effort(seed, iterations))
    return evaluate(posed, planner(method)(posed, lambda: seconds).schedule)


def tower(days=1, top_m3=1200, start_cost=0.0, **more):
    plant = Plant((Tank("t", 200, top_m3),), (station("s", "t", *DUTIES, start_cost=start_cost),))
    return problem(plant, daily_demand(24 * days), NIGHT_RATE * days, 600, **more)


def any_problem(seed, kind):
    posed = random_problem(seed)
    if kind in KINDS:
        return KINDS[kind](posed, np.random.default_rng(seed).uniform)
    return restricted(posed, seed) if kind == "holds and times" else posed


def walk_on(posed, parts, seed=0):
    """From a random schedule; and the way from its states to a schedule."""
    pace, fine = Pace(Effort(seed, 100), lambda: 600), replace(posed, effort=Effort(fine=parts > 1))
    plant, start = tables._walk(fine, pace, whole_steps=parts == 1)
    model = start.model
    walk = Walk(model, model.nearest(pace.random.random(model.allowed.shape)), pace)
    return lambda states: plant.schedule(list((states - model.firsts[:-1]).T)), walk


ANY_KIND = ["plain", "holds and times", *KINDS]


@settings(max_examples=35)
@given(
    st.integers(0, 10_000),
    st.sampled_from(ANY_KIND) | st.just("holds and times"),
    st.sampled_from([1, 4]),
)
def test_the_model_agrees_with_the_evaluator_wherever_the_walk_goes(seed, kind, parts):
    posed = any_problem(seed, kind)
    schedule_of, walk = walk_on(posed, parts, seed)
    constant = 0
    if any(meter.other for meter in posed.meters):
        # What the other load costs by itself is no part of the model.
        constant = evaluate(posed, schedule_of(walk.states)).cost - walk.parts[Part.COST]
    for temperature in (1e9, 0):
        walk.try_drawn(temperature, walk.pace.left() - 0.04)
        outcome = evaluate(posed, schedule_of(walk.states))
        broken = {violation.kind for violation in outcome.violations} - {"combination"}
        assert walk.parts[Part.COST] + constant == pytest.approx(outcome.cost)
        assert not broken & {"grid", "hold"}
        assert (walk.parts[Part.SWITCHING] > 0) == bool(broken & {"starts", "min_run", "min_rest"})
        assert walk.parts[1:].any() or not broken


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_no_move_sets_a_slice_twice(seed):
    _, walk = walk_on(random_problem(seed, steps=6), 4, seed)
    moves = drawn(walk.model, walk.states, walk.pace.random, 200)
    cells = np.c_[moves.move, moves.slices, walk.model.group_of[moves.states]]
    assert len(np.unique(cells, axis=0)) == len(cells) >= len(moves) > 0


@given(st.integers(1, 40))
def test_carrying_by_pairs_equals_carrying_slice_by_slice(slices):
    random = np.random.default_rng(slices)
    carry, stored_m3 = random.random((slices, 3, 3)) / 2, random.normal(size=(slices, 3, 2))
    expected_m3 = stored_m3.copy()
    for t in range(1, slices):
        expected_m3[t] += carry[t] @ expected_m3[t - 1]
    Carry(carry).accumulate(stored_m3)
    assert stored_m3 == pytest.approx(expected_m3)


@pytest.mark.parametrize("kind", ANY_KIND)
def test_small_problems_are_solved_as_well_as_by_the_milp(kind):
    posed = any_problem(ANY_KIND.index(kind), kind)
    posed = replace(posed, rules=replace(posed.rules, grid_s=max(posed.rules.grid_s, 3600)))
    best = evaluate(posed, milp.plan(posed, lambda: 600).schedule)
    for outcome in (planned(method, posed, iterations=2) for method in METHODS):
        assert {v.kind for v in outcome.violations} == {v.kind for v in best.violations}
        assert outcome.cost <= best.cost + 0.025 * abs(best.cost)


@pytest.mark.parametrize("method", METHODS)
def test_two_days_with_a_cost_per_start_come_near_the_optimum(method):
    posed = tower(2, start_cost=2.0, rules=HOURLY)
    outcome = planned(method, posed, iterations=80)
    assert not outcome.violations
    assert outcome.cost < 1.02 * evaluate(posed, planner("dp")(posed, lambda: 600).schedule).cost


def test_annealing_gains_on_descent_alone():
    _, walk = walk_on(tower(2, start_cost=4.0, rules=HOURLY), 1)
    walk.descend(0)
    descended = walk.merit
    cooling.anneal(walk, 0)
    assert walk.merit < 0.99 * descended


def test_the_start_temperature_follows_the_size_of_the_costs():
    found = []
    for factor in (1, 1024):
        posed = tower(rules=HOURLY)
        prices = replace(posed.prices, values=posed.prices.values * factor)
        _, walk = walk_on(replace(posed, prices=prices), 1)
        walk.descend(0)
        found.append(cooling.start_temperature(walk, 2, 1, 0))
    assert found[1] == pytest.approx(1024 * found[0])


def test_a_whole_peak_is_lowered_where_single_changes_are_stuck(monkeypatch):
    """Yesterday both pumps ran through every night. One pump for longer now costs less."""
    nights = ([1] * 6 + [0] * 16 + [1] * 2) * 5
    posed = tower(5, 3000, rules=HOURLY, end_m3=np.zeros(1))
    demand = replace(posed.demand_m3h, values=posed.demand_m3h.values * 0.8)
    posed = replace(posed, demand_m3h=demand, previous=hourly(A=nights, B=nights))
    posed = under(Tariff(0, peak_rates=(PeakRate("peak", 12),)), posed, (0,))
    with_move = planned("anneal", posed, iterations=30)
    monkeypatch.setattr(cooling, "lower_peaks", lambda *_: False)
    without = planned("anneal", posed, iterations=30)
    assert (with_move.peak_kw, without.peak_kw) == (30, 69)
    assert not with_move.violations
    assert with_move.cost < 0.95 * without.cost


def test_quarter_steps_are_used_where_the_grid_allows():
    posed = problem(ONE_PUMP, [12.5] * 4, [1, 2, 2, 2], 50)
    costs = [planned("anneal", replace(posed, rules=Rules(grid_s=s)), 3) for s in (3600, 1800, 60)]
    assert [(outcome.cost, outcome.violations) for outcome in costs] == [(12, ()), (8, ()), (6, ())]


def test_a_flow_weight_steadies_the_level():
    plain = tower(rules=HOURLY)
    tanks = (replace(plain.plant.tanks[0], flow_weight=1.0),)
    steady, free = (
        np.abs(np.diff(planned("anneal", posed).trajectory.volume_m3[:, 0])).sum()
        for posed in (replace(plain, plant=replace(plain.plant, tanks=tanks)), plain)
    )
    assert steady < 0.6 * free


def test_with_no_time_annealing_returns_the_previous_plan():
    previous = hourly(A=[1, 0] * 12, B=[0, 0, 1] * 8)
    kept = planned("anneal", tower(previous=previous), seconds=0).schedule
    assert list(kept.events()) == list(previous.events())


def test_a_seed_repeats_exactly_and_another_differs():
    first, again, other = (
        list(planned("anneal", tower(2), 3, seed, seconds).schedule.events())
        for seed, seconds in ((1, 600), (1, 900), (2, 600))
    )
    assert first == again != other


def test_windows_are_fixed_in_order_while_the_rest_is_relaxed(monkeypatch):
    seen, solve, states = [], Solver.solve, len(tower().plant.groups[0].states)

    def watched(self, *given, **named):
        variables = self.model.component_data_objects(pyo.Var)
        first_states = [v for v in variables if v.name.startswith("in_state")][::states]
        fixed = sum(v.lb == v.ub for v in first_states)
        seen.append((fixed, sum(v.is_integer() for v in first_states)))
        return solve(self, *given, **named)

    monkeypatch.setattr(Solver, "solve", watched)
    assert not planned("progressive", tower()).violations
    assert seen == [(0, 0), (0, 12), (8, 20), (16, 24)]


@pytest.mark.parametrize("solves", [0, 2])
def test_progressive_falls_back_on_level_control_when_time_runs_out(solves, monkeypatch):
    done, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *a, **k: (solve(*a, **k), done.append(1))[0])
    made = planner("progressive")(tower(2), lambda: 600 * (len(done) < solves))
    assert made.planner == "level"


def test_progressive_prefers_level_control_to_a_tank_run_dry():
    """A pump that fills more than the tank in one step cannot be run by whole steps."""
    plant = Plant(ONE_PUMP.tanks, (station("s", "t", ("A", 400, 4)),))
    made = planner("progressive")(problem(plant, [40] * 4, [1] * 4, 50), lambda: 600)
    assert made.planner == "level"


@pytest.mark.parametrize("method", METHODS)
def test_a_city_is_declined(method):
    stations = tuple(station(f"s{i}", "t", (f"P{i}", 40, 4)) for i in range(30))
    posed = problem(Plant(ONE_PUMP.tanks, stations), [20] * 168, [1] * 168, 50)
    with pytest.raises(InputError, match="so many pumps"):
        planned(method, posed)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    path = write_town(tmp_path_factory.mktemp("town"), more=BYPASS)
    return cache(lambda **control: day_problem(path, **control))


def test_the_network_model_is_exact_where_it_was_calibrated_and_close_nearby(town):
    schedule = hourly(A=[1] * 20 + [0] * 4, B=[0, 1] + [0] * 22, C=[1, 0, 0] * 8, bypass=[0] * 24)
    with opened(town(), lambda: 600) as (trials, _):
        base = trials.attempt(trials.timetable(schedule))
        with probed(trials, base) as calibration:
            rounds = Rounds(trials, lambda: calibration.probe, Memory(), base.run)
            model, same = posed_model(rounds.posed(base, move=0), whole_steps=True)
        moved, ends_s = same.copy(), rounds.horizon.edges_s[1:]
        moved[np.r_[4:8, 88:92]] = moved[np.r_[88:92, 4:8]]
        for states, error in ((same, 1e-6), (moved, 8)):
            trial = trials.attempt(rounds.timetable(list((states - model.firsts[:-1]).T)))
            totals, simulated_m3 = model.totals(states), trial.run.volume_at(ends_s)
            cost = model.assess(totals[:, :, None])[0][Part.COST, 0]
            assert totals[:, model.signals.volume] == pytest.approx(simulated_m3, abs=error)
            assert cost == pytest.approx(trial.cost, abs=error / 10)
    assert np.abs(simulated_m3 - base.run.volume_at(ends_s)).max() > 100


@pytest.mark.parametrize(
    ("method", "grid_s"), [("anneal", 60), ("anneal", 3600), ("progressive", 7200)]
)
def test_a_network_is_planned_below_its_own_controls_within_every_limit(town, method, grid_s):
    posed = town(grid=grid_s, step=max(grid_s, 3600), max_starts=3, never_full=True)
    iterations = 4 if method == "anneal" else 20  # thousands of moves, or hundreds of solves
    outcome = planned(method, replace(posed, past=Past(frozenset("A"))), iterations)
    assert not outcome.violations
    assert outcome.cost < 0.95 * planned("level", posed).cost


@pytest.fixture(scope="module")
def blind(town):
    """A plan that knows of no rule or charge."""
    return planned("anneal", town()).schedule


@pytest.mark.parametrize("name", ["response", "change", "reserve"])
def test_annealing_keeps_each_form_of_rule_in_a_network(town, blind, name):
    posed = with_terms(town(), **RULES[name])
    assert evaluate(posed, blind).violations
    assert not planned("anneal", posed, iterations=4).violations


def test_annealing_plans_for_each_charge_in_a_network(town, blind):
    for name in ("peak", "block", "tier"):
        posed = with_terms(town(), **CHARGES[name])
        aware = planned("anneal", posed, iterations=3)
        assert not aware.violations
        assert aware.cost < 0.98 * evaluate(posed, blind).cost


@pytest.mark.parametrize("method", METHODS)
def test_a_network_keeps_holds_and_least_times_and_repeats(town, method):
    holds = Hold("A", 0, 0, 9000), Hold("C", 1, 40_000, 45_000)
    posed = with_times(replace(town(), holds=holds, past=Past(frozenset("B"))), 5400, 3600)
    posed = replace(posed, rules=replace(posed.rules, grid_s=1800))
    first, again = planned(method, posed, 4), planned(method, posed, 4, seconds=900)
    assert not first.violations
    assert list(first.schedule.events()) == list(again.schedule.events())


@pytest.mark.parametrize("method", METHODS)
def test_with_no_time_a_network_keeps_its_own_controls(town, method):
    own = planned("level", town())
    assert planned(method, town(), None, seconds=0).cost == pytest.approx(own.cost)


def test_annealing_runs_in_closed_loop(tmp_path):
    site, demand = write_site(tmp_path), write_demand(tmp_path, daily_demand(30))
    flags = "--method=anneal", "--hours=2", "--iterations=1", "--json"
    done = CliRunner().invoke(app, ["replay", str(site), "--demand", str(demand), *flags])
    result = json.loads(done.stdout)
    assert (result["cycles"], result["failed_cycles"], result["violations"]) == (2, 0, [])
