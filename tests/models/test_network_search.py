"""Steps that are accepted or rejected, and the search over trigger levels."""

from dataclasses import replace
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest

from mpcd_models.evaluate import evaluate
from mpcd_models.hydraulics.run import run_schedule
from mpcd_models.planners import network
from mpcd_models.planners.network.beam import Beam
from mpcd_models.planners.network.opening import best_schedule, calibrated, opened
from mpcd_models.planners.network.slot import Slot
from mpcd_models.planners.network.successive_lp import ROUNDS, SuccessiveLP
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trigger_levels import TriggerControl, Triggers
from mpcd_models.planners.network.trigger_search import TriggerSearch
from mpcd_models.problem import Effort
from networks import day_problem, write_town
from sites import with_times


@pytest.fixture
def town(tmp_path):
    return day_problem(write_town(tmp_path))


def test_a_step_that_the_simulator_finds_far_worse_is_rejected(town, monkeypatch):
    with opened(town, lambda: 60) as (trials, base), calibrated(trials, base) as model:
        search, allowed = SuccessiveLP(trials, *model), []
        assert search.descend(base, ROUNDS, until_s=0).merit < 0.9 * base.merit
        dry, solved = trials.attempt(np.zeros_like(base.timetable)), search.solved
        monkeypatch.setattr(search, "_simulated", lambda _: dry)
        monkeypatch.setattr(
            search,
            "solved",
            lambda at, trust: allowed.append(trust.most_moved) or solved(at, trust),
        )
        assert search.descend(base, ROUNDS, until_s=0).run is base.run
    assert len(allowed) == len(ROUNDS)
    assert all(later <= earlier / 2 + 1e-6 for earlier, later in pairwise(allowed))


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
        TriggerSearch(trials, base).search(until_s=0, most=150)
    outcome = evaluate(town, best_schedule(trials))
    assert outcome.violations == ()
    assert outcome.cost < 0.9 * trials.own.cost


def test_mending_meets_an_end_target_that_is_cheaper_to_miss(town):
    with opened(town, lambda: 60) as (trials, base), calibrated(trials, base) as model:
        timing = Timing(trials, *model, thorough=False)
        valid = timing.mend(SuccessiveLP(trials, *model).descend(base, ROUNDS, until_s=0))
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


def test_a_sample_of_simulated_moves_corrects_the_guess_at_the_others(tmp_path):
    town = day_problem(write_town(tmp_path), grid=3600)
    random, plant, rows = np.random.default_rng(0), town.plant, 300
    volume_m3 = plant.min_m3 + random.uniform(0.3, 0.6, (rows, 2)) * plant.band_m3
    decided = random.integers(0, 2, (rows, 3)) * 1.0
    beam = Beam(np.zeros(rows), volume_m3, *np.zeros((5, rows, 0)))
    with opened(town, lambda: 60) as (trials, base), calibrated(trials, base) as (calibration, _):
        slot, true = Slot(trials, calibration, trials.penalties, 3, []), beam.take(np.arange(rows))
        slot.simulate(true, decided)
        guess_m3 = volume_m3 + 1.5 * (true.volume_m3 - volume_m3) - 0.05 * plant.band_m3
        corrected_m3 = slot.corrected(beam, decided, guess_m3, samples=30)
        assert slot.corrected(beam, decided, guess_m3, samples=3) is guess_m3
    before_m3, after_m3 = (np.abs(m3 - true.volume_m3).max() for m3 in (guess_m3, corrected_m3))
    assert after_m3 < before_m3 / 5


@pytest.mark.parametrize(("grid_s", "repairs"), [(60, 1), (3600, 0)])
def test_a_short_search_on_a_coarse_grid_keeps_its_time_for_the_beam(tmp_path, grid_s, repairs):
    town = day_problem(write_town(tmp_path), grid=grid_s, iterations=120)
    with patch.object(network, "repair", wraps=network.repair) as repair:
        plan = network.plan(town, lambda: 60)
    assert repair.call_count == repairs
    assert evaluate(town, plan.schedule).violations == ()
