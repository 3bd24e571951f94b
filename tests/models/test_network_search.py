"""Rounds on a model, mending, and the search over trigger levels."""

from dataclasses import replace

import numpy as np
import pytest

from mpcd_models.evaluate import evaluate
from mpcd_models.hydraulics.run import run_schedule
from mpcd_models.planners import linear, planner
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network.opening import best_schedule, opened, probed
from mpcd_models.planners.network.rounds import Rounds
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trigger_levels import TriggerControl, Triggers
from mpcd_models.planners.network.trigger_search import TriggerSearch
from mpcd_models.problem import Effort
from networks import day_problem, write_town
from sites import with_times


@pytest.fixture
def town(tmp_path):
    return day_problem(write_town(tmp_path))


@pytest.mark.parametrize("seed", range(4))
def test_the_timetable_that_triggers_give_runs_as_they_did(town, seed):
    random, town = np.random.default_rng(seed), with_times(town, 1800 * (seed % 2), 0)
    tanks, plant = np.array([0, 0, 1]), town.plant
    fills = np.sort(random.uniform(0.1, 0.9, (2, 2, 3)), axis=0)
    fills[1] += 0.05
    start_m3, stop_m3 = plant.min_m3[tanks] + fills * plant.band_m3[tanks]
    with opened(town, lambda: 60) as (trials, base):
        triggers = Triggers(base.timetable, tanks, start_m3, stop_m3, *np.zeros((2, 3)))
        timetable, run = TriggerControl(trials).run(triggers)
        again = run_schedule(trials.proof, trials.schedule(timetable))
    assert np.ptp(timetable, axis=0).any()
    assert again.volume_at(town.edges_s) == pytest.approx(run.volume_at(town.edges_s), abs=0.05)


def test_triggers_alone_find_a_valid_plan_below_the_own_controls(town):
    with opened(town, lambda: 60) as (trials, base):
        TriggerSearch(trials, base).search(until_s=0, most=80)
    outcome = evaluate(town, best_schedule(trials))
    assert outcome.violations == ()
    assert outcome.cost < 0.9 * trials.own.cost


def test_mending_meets_an_end_target_that_is_cheaper_to_miss(town):
    with opened(town, lambda: 60) as (trials, base), probed(trials, base) as calibration:
        rounds = Rounds(trials, lambda: calibration.probe, Memory(), base.run)
        timing = Timing(trials, calibration, rounds.feeders)
        valid = timing.mend(timing.improve(base, until_s=0))
        cheap = trials.penalties.hardened(np.ones(len(town.plant.tanks), dtype=bool), times=0.06)
        cheap.end_m3 = valid.run.volume_m3[-1] + town.plant.band_m3 / 200
        trials.reprice(cheap)
        short = trials.rescored(valid)
        mended = timing.mend(short)
    assert valid.valid and not short.valid
    assert mended.valid


@pytest.mark.parametrize("near_miss", [False, True])
def test_a_near_miss_takes_the_place_of_the_safest_schedule_only_when_asked(town, near_miss):
    town = replace(town, end_m3=town.plant.max_m3 + 1, effort=Effort(near_miss=near_miss))
    with opened(town, lambda: 60) as (trials, base):
        trials.reprice(trials.penalties.hardened(np.ones(2, dtype=bool), times=1e-6))
        thrifty = base.timetable.copy()
        thrifty[:, town.plant.pumps.index("C")] = 0
        trials.attempt(thrifty)
    broken = {violation.kind for violation in evaluate(town, best_schedule(trials)).violations}
    assert ("tank_low" in broken) == near_miss


@pytest.mark.parametrize("grid_s", [60, 3600])
def test_a_short_search_finds_a_valid_plan_and_says_what_made_it(tmp_path, grid_s):
    town = day_problem(write_town(tmp_path), grid=grid_s, iterations=20)
    plan = planner("milp")(town, lambda: 60)
    assert (plan.planner, evaluate(town, plan.schedule).violations) == ("rounded LP", ())


@pytest.mark.parametrize("grid_s", [60, 3600])
def test_the_linear_plant_repeats_the_run_that_it_is_made_around(tmp_path, grid_s):
    town = day_problem(write_town(tmp_path), grid=grid_s)
    with opened(town, lambda: 60) as (trials, base), probed(trials, base) as calibration:
        rounds = Rounds(trials, lambda: calibration.probe, Memory(), base.run)
        for move in (0, 1, 3, 1000):
            timetable, solution = rounds.solved(rounds.posed(base, move), linear.solve)
            before, base = base, trials.attempt(timetable)
        run_m3 = base.run.volume_at(rounds.horizon.edges_s[1:])
    assert (before.timetable == base.timetable).all()
    assert solution.volume_m3 == pytest.approx(run_m3, abs=town.plant.band_m3.min() / 1000)
