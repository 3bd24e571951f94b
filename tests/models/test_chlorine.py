"""Chlorine and water age against their known solutions, and the search for levers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.studies.baseline import under_level_control
from mpcd_models.evaluate import evaluate
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import Run
from mpcd_models.planners import planner
from mpcd_models.problem import Effort
from mpcd_models.quality.chlorine import Chlorination, Readings
from mpcd_models.quality.chlorine_search import ChlorineSearch
from mpcd_models.quality.levelling import LEVELLING_S, Levelling
from mpcd_models.quality.levers import ladder, with_levers
from mpcd_models.quality.simulation import chlorine, quality, through_tank
from mpcd_models.rules.reserve import TankLimit
from networks import day_problem, write_town
from sites import hourly

DAY = 86400
DOSED = Chlorination(source_dose_mg_l=1.0, bulk_decay_per_day=0.5)
DEAD_END = "[JUNCTIONS]\nfarm 5 0.2\n[PIPES]\nlane works farm 1000 200 120\n"
FARM_AGE_H = 1000 * np.pi * 0.1**2 / (0.2 * 3.6)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    posed = day_problem(write_town(tmp_path_factory.mktemp("town"), more=DEAD_END))
    return posed, under_level_control(posed)


def at(posed, readings, node):
    return readings.customers[:, posed.hydraulics.network.customers.index(node)]


def test_a_slow_pipe_keeps_its_water_from_one_repeat_to_the_next(tmp_path):
    posed = day_problem(write_town(tmp_path, more=DEAD_END))
    # With A always on, the farm gets water straight from the river. The hill ends far lower.
    outcome = evaluate(posed, hourly(A=[1] * 24, B=[0] * 24, C=[1] * 6 + [0] * 6 + [1] * 12))
    found = quality(posed, outcome, replace(DOSED, start_up_s=4 * DAY))
    assert FARM_AGE_H > 40
    assert at(posed, chlorine(posed, outcome, DOSED), "farm") == pytest.approx(
        np.exp(-0.5 * FARM_AGE_H / 24), abs=0.02
    )
    assert found.lowest_mg_l.node == found.oldest_h.node == "farm"
    assert found.oldest_h.value == pytest.approx(FARM_AGE_H, abs=1)


@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_levelling_brings_each_tank_back_to_its_start(tmp_path, units):
    posed = day_problem(write_town(tmp_path, ("Units LPS", f"Units {units}")))
    gained_m3 = np.array([0.3, -0.2]) * posed.initial_m3
    with Project(posed) as project:
        levelling, run = Levelling(project, gained_m3), Run(project)
        run.switch([0, 0, 0])
        levelling.open()
        run.advance(LEVELLING_S)
        assert run.present()[0] == pytest.approx(posed.initial_m3 - gained_m3, rel=0.01)


def test_each_repeat_mixes_a_tank_in_its_true_volume(town):
    posed = town[0]
    outcome = evaluate(posed, hourly(A=[1] * 24, B=[0] * 24, C=[1] * 2 + [0] * 22))
    # The hill only fills in the first hours, so what it keeps of its old water tells its volume.
    volume_m3 = outcome.trajectory.volume_m3[:, 1]
    clean = Chlorination(initial_at_mg_l={"hill": 1.0}, bulk_decay_per_day=0, start_up_s=0)
    once, thrice = (
        chlorine(posed, outcome, replace(clean, start_up_s=days * DAY)).tanks[-1, 1]
        for days in (0, 2)
    )
    assert abs(volume_m3[-1] / volume_m3[0] - 1) > 0.2
    assert once < 0.9
    assert thrice == pytest.approx(once**3, rel=0.1)


def test_without_a_start_up_the_initial_water_shows(town):
    cold = replace(DOSED, start_up_s=0)
    assert at(town[0], chlorine(*town, cold), "farm").max() == 0
    warm = chlorine(*town, replace(cold, initial_mg_l=0.8, initial_at_mg_l={"hill": 0.1}))
    assert warm.tanks[0, 0] == pytest.approx(0.8, abs=0.02)
    assert 0.1 < warm.tanks[0, 1] < 0.3


def test_with_no_decay_all_water_comes_to_hold_the_dose(town):
    settled = chlorine(*town, replace(DOSED, bulk_decay_per_day=0, start_up_s=14 * DAY))
    assert settled.lowest == pytest.approx(1, abs=0.02)


def test_a_dose_tops_up_what_leaves_a_node(town):
    plain = chlorine(*town, DOSED)
    boosted = chlorine(*town, replace(DOSED, pump_dose_mg_l=1.0))
    assert at(town[0], boosted, "heights").mean() > at(town[0], plain, "heights").mean() + 0.02
    assert at(town[0], boosted, "heights").max() <= 1
    at_tank = chlorine(*town, replace(DOSED, doses_mg_l={"hill": 2.0}))
    assert at(town[0], at_tank, "heights").max() > 1.9
    weak = chlorine(*town, replace(DOSED, doses_mg_l={"foot": 0.01}))
    assert weak.mean() == pytest.approx(plain.mean(), abs=1e-3)


def test_wall_decay_takes_more(town):
    walled = replace(DOSED, wall_decay_m_per_day=0.2)
    assert chlorine(*town, walled).mean() < chlorine(*town, DOSED).mean() - 0.02


def test_the_tracer_finds_a_tanks_customers(town):
    percent = through_tank(*town, 1)
    assert at(town[0], percent, "heights").max() > 99
    assert at(town[0], percent, "centre").max() == 0


def test_weighted_chlorine_counts_water_below_the_limit_as_none():
    values, drawn = np.array([[0.4, 0.2], [0.3, np.nan]]), np.array([[1.0, 2], [1, 0]])
    readings = Readings(np.array([0, 60, 120]), values, drawn, np.zeros((2, 1)))
    assert readings.mean(0.25) == pytest.approx(0.7 / 4)
    assert readings.course(0.25).values[0] == pytest.approx([0.2, 0.8 / 3, 200 / 3])


@given(st.floats(110, 1200), st.floats(110, 1200), st.floats(110, 1200), st.booleans())
def test_no_lever_shuts_out_a_tanks_other_limits(town, initial_m3, reserve_m3, most_m3, stale):
    posed = replace(
        town[0],
        initial_m3=np.array([initial_m3, 160]),
        site_rules=(TankLimit(0, 0, 60, min_m3=reserve_m3),),
    )
    steps = ladder(posed, 0, np.array([initial_m3, most_m3]), stale, 0.05)
    assert steps
    for levers in steps:
        tank = with_levers(posed, {0: levers}).plant.tanks[0]
        assert max(initial_m3, reserve_m3) < tank.max_m3 <= posed.plant.max_m3[0]
        assert tank.min_turnover < tank.band_m3 / tank.max_m3


def searched(posed, least_mg_l, suits=lambda _: True):
    posed = replace(posed, effort=Effort(iterations=20))
    limited = replace(DOSED, min_mg_l=least_mg_l, start_up_s=4 * DAY)
    found = ChlorineSearch(posed, limited, planner("milp"), suits).run(lambda: 600, run_s=0.01)
    outcome = evaluate(posed, found.plan.schedule)
    return found, outcome, quality(posed, outcome, limited)


def test_the_search_mends_what_a_tank_causes_and_names_a_dead_end(town):
    plain, _, before = searched(town[0], 0.68, suits=lambda _: False)
    assert not plain.levers
    assert "centre" in before.low_nodes
    found, outcome, after = searched(town[0], 0.68)
    assert "low" in found.blamed
    assert found.levers
    assert not outcome.violations
    assert list(after.low_nodes) == found.never_met == ["farm"]
    (broken,) = after.held_against(outcome, found.never_met).violations
    assert broken.message.endswith("no schedule tried met the limit at farm")


def test_a_search_without_time_still_gives_a_plan(town):
    search = ChlorineSearch(town[0], replace(DOSED, min_mg_l=0.9), planner("milp"), lambda _: True)
    found = search.run(lambda: 0, run_s=0.01)
    assert (found.plans, found.cut_short, found.plan.schedule.duration_s) == (1, True, DAY)
