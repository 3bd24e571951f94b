from dataclasses import replace
from datetime import timedelta
from itertools import count, product

import numpy as np
import pytest

from mpcd.site.load import load_site
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import PumpGroup, find_groups
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.reader import read_network
from mpcd_models.hydraulics.run import run_own_controls, run_schedule
from mpcd_models.hydraulics.sensitivity import sensitivity, switches_of
from mpcd_models.planners import milp, planner
from mpcd_models.planners.network.opening import calibrated, opened
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.plant import Source
from mpcd_models.problem import Effort, Past
from networks import BYPASS, DRIVES, LONG_MAIN, TOWN, day_problem, ticks, unhurried, write_town
from sites import hourly


def planned(posed, seconds=1):
    with unhurried():
        return evaluate(posed, milp.plan(posed, ticks(seconds)).schedule)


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
    assert [group.kinds for group in find_groups(bench[1])] == [((0, 1),), ((2,),)]


def test_a_large_group_does_not_explode():
    group = PumpGroup(tuple((3 * i, 3 * i + 1, 3 * i + 2) for i in range(6)), (1.0,) * 6)
    states = group.candidates([((1, 0, 2, 0, 1, 0), 1.0)], {})
    assert len(states) < 32
    assert {sum(counts) for counts, _ in states} == set(range(19))


def test_sensitivities_match_a_second_run(bench):
    trials, calibration, base = bench
    switches = switches_of(base.timetable, np.random.default_rng(0))
    effect = sensitivity(calibration, base, switches, thorough=True)
    for e in (0, 3, len(switches.slot) - 3):
        later, slot, decision = base.timetable.copy(), switches.slot[e], switches.decision[e]
        later[slot : slot + 3, decision] = later[slot - 1, decision]
        moved = trials.attempt(later)
        change_m3 = moved.run.volume_m3[-1] - base.run.volume_m3[-1]
        assert effect.volume_m3[-1, :, e] / 20 == pytest.approx(change_m3, abs=0.25)
        assert effect.cost[1, e] / 20 == pytest.approx(moved.cost - base.cost, abs=0.02)


@pytest.mark.parametrize(("grid_s", "seconds"), [(60, 3), (900, 3), (3600, 6)])
def test_it_beats_the_own_controls_within_every_limit(tmp_path, grid_s, seconds):
    changes = {("network", "min_pressure_at", "heights"): "31 m"}
    path = write_town(tmp_path, more=BYPASS)
    posed = day_problem(path, changes, grid=grid_s, max_starts=2, never_full=True)
    outcome = planned(posed, seconds)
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


@pytest.mark.parametrize("seconds", [0, 0.05, 0.3, 1])
def test_it_can_be_stopped_at_any_time(tmp_path, seconds):
    posed = day_problem(write_town(tmp_path))
    outcome = planned(posed, seconds)
    assert {violation.kind for violation in outcome.violations} <= {"tank_end"}


@pytest.mark.parametrize("method", ["milp", "ielgp", "aefa", "progressive"])
@pytest.mark.parametrize("seconds", [0, 0.3])
def test_a_search_ends_in_time_where_epanet_halts_under_every_schedule(tmp_path, method, seconds):
    posed = day_problem(write_town(tmp_path), step=6 * 3600)
    halting = read_network(f"{TOWN}Trials 1\nUnbalanced STOP".encode())
    posed = replace(posed, hydraulics=replace(posed.hydraulics, network=halting))
    with unhurried(), pytest.raises(InputError, match="under any schedule that was tried"):
        planner(method)(posed, ticks(seconds))


def test_a_controller_does_not_toil_over_an_end_target_out_of_reach(tmp_path):
    posed = day_problem(write_town(tmp_path))
    deadline = ticks(60)
    plan = milp.plan(
        replace(
            posed,
            past=Past(frozenset()),
            effort=Effort(stop_early=True),
            end_m3=2 * posed.plant.max_m3,
        ),
        deadline,
    )
    assert deadline() > 50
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
    solves, solve = count(), Calibration._solve
    monkeypatch.setattr(Calibration, "_solve", lambda *a: (next(solves), solve(*a))[1])
    again = replace(posed, previous=kept(posed, ticks(60)).schedule)
    kept(again, ticks(60))
    counts = [next(solves)]
    for plan in (kept, planner("milp")):
        plan(again, ticks(60))
        counts.append(next(solves))
    warm, cold = np.diff(counts)
    assert warm < 0.7 * cold


def test_a_search_repeats_under_an_iteration_limit_however_the_clock_runs(tmp_path):
    def events(seed, deadline):
        posed = day_problem(
            write_town(tmp_path), max_starts=4, seed=seed, iterations=150, step=7200
        )
        return list(milp.plan(posed, deadline).schedule.events())

    assert events(1, lambda: 600) == events(1, ticks(900, each=0.01))
    assert any(events(seed, lambda: 600) != events(1, lambda: 600) for seed in (2, 3, 4))


def test_the_deadline_still_ends_a_search_with_an_iteration_limit(tmp_path):
    deadline = ticks(1)
    milp.plan(day_problem(write_town(tmp_path), iterations=10**9), deadline)
    assert -0.1 < deadline() < 0.5


def test_rows_solved_together_equal_those_solved_alone(bench):
    trials, calibration, _ = bench
    random, plant, probe = np.random.default_rng(0), trials.problem.plant, calibration.probe
    seconds, settings = random.integers(0, 86400, 20), random.integers(0, 2, (20, 3)) * 1.0
    volume_m3 = random.uniform(plant.min_m3, plant.max_m3, (20, len(plant.tanks)))
    volume_m3[::7, 0], automatic = np.inf, calibration.automatic(0)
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


def test_a_valve_that_supplies_a_zone_while_its_pump_is_off_joins_that_pump(tmp_path):
    outlet = """
[PIPES]
outlet hill heights 4000 110 120
[CONTROLS]
LINK outlet OPEN IF NODE hill ABOVE 0.5
LINK outlet CLOSED IF NODE hill BELOW 0.4
"""
    only_inwards = "top heights hill 200 200 120", "top heights hill 200 200 120 0 CV"
    posed = day_problem(write_town(tmp_path, only_inwards, more=outlet))
    with opened(posed, lambda: 99) as (trials, base), calibrated(trials, base) as (_, groups):
        names = [{trials.decisions[d] for d in group.decisions} for group in groups]
    assert names == [{"A", "B"}, {"C", "outlet"}]


def test_timing_without_time_still_joins_runs_until_the_starts_keep_their_limit(tmp_path):
    posed = day_problem(write_town(tmp_path), max_starts=2)
    with opened(posed, lambda: 600.0) as (trials, base):
        timetable, hours = base.timetable.copy(), trials.slots_s[:-1] // 3600
        timetable[:, 0] = hours % 5 < 2
        chopped = trials.attempt(timetable)
        assert chopped.excess_starts[0] == 3
        with calibrated(trials, base) as measured:
            made = Timing(trials, *measured, thorough=False).improve(chopped, until_s=np.inf)
    assert not trials.excess_starts(made.timetable).any()
    assert made.timetable.sum(axis=0).tolist() == timetable.sum(axis=0).tolist()
