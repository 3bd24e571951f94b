from dataclasses import replace
from datetime import timedelta
from itertools import count, product
from unittest.mock import patch

import numpy as np
import pytest

from mpcd.site.load import load_site
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.influence import influence
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.reader import read_network
from mpcd_models.hydraulics.run import run_own_controls, run_schedule
from mpcd_models.hydraulics.sensitivity import sensitivity, switches_of
from mpcd_models.planners import milp, planner
from mpcd_models.planners.network.feeders import Kind, feeders_of, find_kinds
from mpcd_models.planners.network.opening import opened, probed
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.search import Search
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.plant import Source
from mpcd_models.problem import Effort, Past
from networks import (
    BYPASS,
    DRIVES,
    LONG_MAIN,
    TOWN,
    ample,
    counted,
    day_problem,
    within,
    write_town,
)
from sites import hourly


def planned(posed, iterations=15):
    return evaluate(posed, milp.plan(counted(posed, iterations), ample).schedule)


@pytest.fixture
def bench(tmp_path, cleanup):
    posed = day_problem(write_town(tmp_path, ("800 300", "2500 250")))
    search, probe, proof = (cleanup.enter_context(Project(posed, for_search=s)) for s in (1, 1, 0))
    trials = Trials(search, proof, Penalties(posed, 100), lambda: 99)
    schedule = hourly(A=[1] * 20 + [0] * 4, B=[0, 1, 1] + [0] * 21, C=[1, 0] * 12)
    base, calibration = (
        trials.attempt(trials.timetable(schedule)),
        Calibration(trials, trials.penalties.gauges, Probe(probe)),
    )
    calibration.follow(base.run)
    return trials, calibration, base


def test_like_pumps_are_merged_and_distant_ones_kept_apart(bench):
    trials, calibration, base = bench
    kinds = find_kinds(trials, calibration.probe, base.run)
    feeders = feeders_of(trials.problem.plant, kinds, influence(trials.problem), [])
    assert [[kind.decisions for kind in own.kinds] for own in feeders] == [[(2,)], [(0, 1)]]


def test_many_pumps_of_one_zone_are_split_into_groups_of_few_states(bench):
    problem = bench[0].problem
    kinds = [Kind((0, 1), 1.0)] * 8
    feeders = feeders_of(problem.plant, kinds, influence(problem), [])
    assert [len(own.settings) for own in feeders] == [27, 27, 9]


def test_sensitivities_match_a_second_run(bench):
    trials, calibration, base = bench
    switches = switches_of(base.timetable, np.random.default_rng(0))
    effect = sensitivity(calibration, base, switches)
    for e in (0, 3, len(switches.slot) - 3):
        later, slot, decision = base.timetable.copy(), switches.slot[e], switches.decision[e]
        later[slot : slot + 3, decision] = later[slot - 1, decision]
        moved = trials.attempt(later)
        change_m3 = moved.run.volume_m3[-1] - base.run.volume_m3[-1]
        assert effect.volume_m3[-1, :, e] / 20 == pytest.approx(change_m3, abs=0.25)
        assert effect.cost[1, e] / 20 == pytest.approx(moved.cost - base.cost, abs=0.02)


@pytest.mark.parametrize(("grid_s", "iterations"), [(60, 30), (900, 30), (3600, 70)])
def test_it_beats_the_own_controls_within_every_limit(tmp_path, grid_s, iterations):
    changes = {("network", "min_pressure_at", "heights"): "31 m"}
    path = write_town(tmp_path, more=BYPASS)
    posed = day_problem(path, changes, grid=grid_s, max_starts=2, never_full=True)
    outcome = planned(posed, iterations)
    assert outcome.violations == ()
    assert outcome.cost < 0.8 * judge(posed, *run_own_controls(posed)).cost
    settings = dict(zip(outcome.schedule.links, outcome.schedule.settings.values.T, strict=True))
    assert (settings["bypass"] != settings["A"]).all()


def test_drives_save_and_parallel_pumps_share_one_speed(tmp_path):
    path = write_town(tmp_path, *LONG_MAIN)
    fixed = planned(day_problem(path))
    driven = planned(day_problem(path, DRIVES))
    a, b, c = driven.schedule.settings.values.T
    assert (driven.violations, fixed.violations) == ((), ())
    assert driven.cost < 0.97 * fixed.cost
    assert 0.7 <= a[a > 0].min() < 1
    assert a[a * b > 0] == pytest.approx(b[a * b > 0])
    assert set(c) == {0, 1}


def test_a_source_limit_rules_out_both_pumps_together(tmp_path):
    posed = day_problem(write_town(tmp_path))
    posed = replace(posed, plant=replace(posed.plant, sources=(Source("river", 180),)))
    outcome = planned(posed)
    assert outcome.violations == ()
    assert not outcome.trajectory.running[:, :2].all(axis=1).any()


def test_a_limit_that_cannot_be_met_is_named(tmp_path):
    outcome = planned(day_problem(write_town(tmp_path, ("heights 50 8", "heights 50 40"))))
    assert ("tank_low", "hill") in {(v.kind, v.subject) for v in outcome.violations}


@pytest.mark.parametrize("iterations", [1, 2, 5, 10])
def test_it_can_be_stopped_at_any_time(tmp_path, iterations):
    posed = day_problem(write_town(tmp_path))
    outcome = planned(posed, iterations)
    assert {violation.kind for violation in outcome.violations} <= {"tank_end"}


@pytest.mark.parametrize("method", ["milp", "ielgp", "aefa", "progressive"])
@pytest.mark.parametrize("seconds", [0, 0.1])
def test_a_search_ends_in_time_where_epanet_halts_under_every_schedule(tmp_path, method, seconds):
    posed = day_problem(write_town(tmp_path), step=6 * 3600)
    halting = read_network(f"{TOWN}Trials 1\nUnbalanced STOP".encode())
    posed = replace(posed, hydraulics=replace(posed.hydraulics, network=halting))
    with pytest.raises(InputError, match="under any schedule that was tried"):
        planner(method)(posed, within(seconds))


def test_a_controller_does_not_toil_over_an_end_target_out_of_reach(tmp_path):
    posed = day_problem(write_town(tmp_path))
    early = {"past": Past(frozenset()), "effort": Effort(stop_early=True)}
    with patch.object(Search, "run", side_effect=AssertionError("the long search began")):
        plan = milp.plan(replace(posed, **early, end_m3=2 * posed.plant.max_m3), ample)
    assert evaluate(posed, plan.schedule).violations == ()


def test_a_tank_may_be_one_that_overflows(tmp_path):
    path = write_town(tmp_path, ("6 16 0", "6 16 0 * YES"), ("low ABOVE 5.5", "low ABOVE 9"))
    posed = day_problem(path)
    outcome = planned(posed)
    assert outcome.violations == ()
    assert outcome.cost < 0.8 * judge(posed, *run_own_controls(posed)).cost


def test_a_planner_keeps_its_calibration_from_cycle_to_cycle(tmp_path, monkeypatch):
    early = {"past": Past(frozenset("A")), "effort": Effort(stop_early=True)}
    posed, kept = replace(day_problem(write_town(tmp_path)), **early), planner("milp")
    solves, solve = count(), Probe._solve
    monkeypatch.setattr(Probe, "_solve", lambda *a: (next(solves), solve(*a))[1])
    again = replace(posed, previous=kept(posed, ample).schedule)
    kept(again, ample)
    counts = [next(solves)]
    for plan in (kept, planner("milp")):
        plan(again, ample)
        counts.append(next(solves))
    warm, cold = np.diff(counts)
    assert warm < 0.7 * cold


def test_a_search_repeats_under_an_iteration_limit_however_the_clock_runs(tmp_path):
    posed = day_problem(write_town(tmp_path), max_starts=4, step=7200)

    def events(seed, deadline):
        return list(milp.plan(counted(posed, 20, seed), deadline).schedule.events())

    first = events(1, ample)
    assert first == events(1, within(900))
    assert any(events(seed, ample) != first for seed in (2, 3, 4))


def test_the_deadline_still_ends_a_search_with_an_iteration_limit(tmp_path):
    posed = day_problem(write_town(tmp_path), iterations=10**9)
    assert milp.plan(posed, within(0.2)).schedule.duration_s == posed.duration_s


def test_rows_solved_together_equal_those_solved_alone(bench):
    trials, calibration, _ = bench
    random, plant, probe = np.random.default_rng(0), trials.problem.plant, calibration.probe
    seconds, settings = random.integers(0, 86400, 20), random.integers(0, 2, (20, 3)) * 1.0
    volume_m3 = random.uniform(plant.min_m3, plant.max_m3, (20, len(plant.tanks)))
    volume_m3[::7, 0], automatic = np.inf, np.zeros((0, 2))
    solved, together = probe.solve_each(seconds, settings, volume_m3, automatic, lambda: None)
    assert solved.all()
    for i in reversed(range(20)):
        alone = probe.solve(int(seconds[i]), settings[i], volume_m3[i], automatic)
        assert together.inflow_m3h[i] == pytest.approx(alone.inflow_m3h, abs=0.1)
        assert together.power_kw[i] == pytest.approx(alone.power_kw, abs=0.01)
        assert together.pressure_m[i] == pytest.approx(alone.pressure_m, abs=0.01)


def test_on_a_coarse_grid_it_equals_brute_force(tmp_path):
    site = load_site(write_town(tmp_path)).with_control(grid=7200)
    start = site.model_start + timedelta(hours=3)
    posed = site.problem(start, 6 * 3600, site.model_demand(start, 6 * 3600))
    with Project(posed) as project:
        costs = []
        for slots in product(product(range(3), range(2)), repeat=3):
            n, c = np.repeat(slots, 2, axis=0).T
            schedule = hourly(A=1 * (n > 0), B=1 * (n > 1), C=c)
            outcome = judge(posed, schedule, run_schedule(project, schedule))
            costs += [] if outcome.violations else [outcome.cost]
    found = planned(posed)
    assert found.violations == () and found.cost == pytest.approx(min(costs), rel=1e-4)


def test_a_valve_that_supplies_a_zone_while_its_pump_is_off_is_planned_with_it(tmp_path):
    outlet = """
[PIPES]
outlet hill heights 4000 110 120
[CONTROLS]
LINK outlet OPEN IF NODE hill ABOVE 0.5
LINK outlet CLOSED IF NODE hill BELOW 0.4
"""
    only_inwards = "top heights hill 200 200 120", "top heights hill 200 200 120 0 CV"
    posed = day_problem(write_town(tmp_path, only_inwards, more=outlet))
    assert planned(posed).violations == ()


def test_timing_without_time_still_joins_runs_until_the_starts_keep_their_limit(tmp_path):
    posed = day_problem(write_town(tmp_path), max_starts=2)
    with opened(posed, lambda: 600.0) as (trials, base):
        timetable, hours = base.timetable.copy(), trials.slots_s[:-1] // 3600
        timetable[:, 0] = hours % 5 < 2
        chopped = trials.attempt(timetable)
        assert chopped.excess_starts[0] == 3
        with probed(trials, base) as calibration:
            made = Timing(trials, calibration, []).improve(chopped, until_s=np.inf)
    assert not trials.excess_starts(made.timetable).any()
    assert made.timetable.sum(axis=0).tolist() == timetable.sum(axis=0).tolist()
