"""A controller's planner, on a model and on one tank."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_models.billing.charge import Counted
from mpcd_models.billing.meter import Meter
from mpcd_models.billing.peak import Peak
from mpcd_models.evaluate import evaluate
from mpcd_models.forecast.ratio import filtered_ratio
from mpcd_models.hydraulics.influence import influence
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.planners import linear, planner
from mpcd_models.planners.linear.penalties import START
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network import receding
from mpcd_models.plant import Plant, Tank
from mpcd_models.problem import Effort, Hold, Past
from mpcd_models.rules.power_cap import PowerCap
from networks import DRIVES, LONG_MAIN, ample, day_problem, write_town
from sites import problem, station

CONTROLLER = Effort(stop_early=True)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    path = write_town(tmp_path_factory.mktemp("town"))
    posed = day_problem(
        path, {("control", key): "30 min" for key in ("min_run", "min_rest")}, max_starts=3
    )
    margin_m3 = posed.plant.band_m3 / 20
    return replace(posed, past=Past(frozenset()), effort=CONTROLLER, margin_m3=margin_m3)


def replanned(posed, memory=None):
    found = receding.replan(posed, ample, memory or Memory(), linear.solve)
    assert found.safe
    return evaluate(posed, found.plan.schedule)


def broken(outcome):
    return [v.message for v in outcome.violations if v.kind != "tank_end"]


def test_whole_runs_come_near_a_long_search_with_few_starts(town):
    town = replace(town, margin_m3=town.plant.band_m3 / 100)
    outcome = replanned(replace(town, previous=replanned(town).schedule))
    offline = replace(town, effort=Effort(iterations=25), end_m3=outcome.trajectory.volume_m3[-1])
    searched = evaluate(offline, planner("milp")(offline, ample).schedule)
    assert broken(outcome) == []
    assert outcome.cost < 1.03 * searched.cost
    assert sum(outcome.starts.values()) <= min(sum(searched.starts.values()), 7)


def test_a_pump_keeps_its_last_start_in_hand(town):
    initial_m3 = town.plant.min_m3 + np.array([0.9, 0.6]) * town.plant.band_m3

    def first_start_s(starts_s):
        past = Past(frozenset(), {"C": starts_s})
        events = replanned(replace(town, past=past, initial_m3=initial_m3)).schedule.events()
        return next(second for second, link, on in events if link == "C" and on)

    expiry_s = first_start_s([]) + 1800
    assert first_start_s([expiry_s - 86400, -3600]) >= expiry_s


@settings(max_examples=8)
@given(
    fills=st.tuples(st.floats(0.3, 0.95), st.floats(0.3, 0.95)),
    running=st.frozensets(st.sampled_from("ABC")),
    ago_h=st.lists(st.integers(1, 23), max_size=2, unique=True),
    out=st.sampled_from([None, "A", "B"]),
)
def test_whole_runs_keep_the_rules_from_any_past(town, fills, running, ago_h, out):
    past = Past(
        running, {p: [-3600 * h for h in ago_h] for p in "ABC"}, 0, dict.fromkeys("ABC", -600)
    )
    holds = (Hold(out, 0.0, 7200, 30000),) if out else ()
    initial_m3 = town.plant.min_m3 + np.array(fills) * town.plant.band_m3 * 0.9
    assert broken(replanned(replace(town, past=past, holds=holds, initial_m3=initial_m3))) == []


def test_the_next_plan_keeps_to_this_one_and_measures_little(town):
    posed, memory, counts, schedule = town, Memory(), [], None
    for strength in (1.0, 1.0, 1.0, 0.98):
        hydraulics = replace(posed.hydraulics, pump_strength=dict.fromkeys("ABC", strength))
        with patch.object(
            Probe, "solve_each", autospec=True, side_effect=Probe.solve_each
        ) as solves:
            before, schedule = (
                schedule,
                replanned(
                    replace(posed, hydraulics=hydraulics, previous=schedule), memory
                ).schedule,
            )
        counts.append(solves.call_count)
    assert counts[-1] <= counts[0] / 4
    minutes_s = np.arange(0, 6 * 3600, 60)
    pumps = (s.settings.at(minutes_s) @ [[1, 0], [1, 0], [0, 1]] for s in (before, schedule))
    assert np.mean(np.equal(*pumps)) > 0.9


def test_whole_runs_keep_a_power_cap(town):
    free = replanned(town)
    cap = PowerCap("site", (0, 1, 2), 0, town.duration_s, 0.8 * free.peak_kw)
    capped = replanned(replace(town, site_rules=(cap,)))
    assert broken(capped) == []
    assert capped.peak_kw <= cap.max_kw


def test_whole_runs_slow_a_drive_on_a_long_main(tmp_path):
    path = write_town(tmp_path, *LONG_MAIN)
    fixed, driven = (
        replanned(replace(day_problem(path, drives), past=Past(frozenset()), effort=CONTROLLER))
        for drives in (None, DRIVES)
    )
    assert driven.cost < 0.97 * fixed.cost
    assert 0.7 <= driven.schedule.settings.values[driven.schedule.settings.values > 0].min() < 1


def test_a_booster_fills_its_tank_though_a_bypass_joins_its_two_sides(tmp_path):
    posed = day_problem(write_town(tmp_path, more="[PIPES]\nbypass foot rise 10 100 120 0 CV"))
    assert len(posed.plant.zones) == 1
    found = influence(posed)
    assert np.sign(found.inflow_m3h).tolist() == [[1, 0], [1, 0], [-1, 1]]
    assert found.main_tank.tolist() == [0, 0, 1]


def one_tank(demand_m3h, prices, initial_m3, **changes):
    works = station("works", "t", ("A", 30, 10), ("B", 50, 18), ("AB", 75, 29))
    posed = problem(Plant((Tank("t", 0, 300),), (works,)), demand_m3h, prices, initial_m3)
    return replace(posed, past=Past(frozenset()), effort=CONTROLLER, **changes)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.integers(5, 60), st.sampled_from([0.1, 0.15, 0.3])), min_size=24, max_size=24
    ),
    st.integers(40, 260),
)
def test_a_controllers_plan_for_one_tank_is_near_the_exact_optimum(hours, initial_m3):
    posed = one_tank(*map(list, zip(*hours, strict=True)), initial_m3)
    ours = evaluate(posed, planner("milp")(posed, ample).schedule)
    # Its search merges nearly equal volumes, so it cannot count on the last 2% of the band.
    inside = replace(posed.plant, tanks=(Tank("t", 6, 294),))
    end_m3 = np.minimum(ours.trajectory.volume_m3[-1] - 1e-6, 294)
    exact = replace(posed, plant=inside, end_m3=end_m3, effort=Effort())
    assert ours.violations == ()
    best = evaluate(exact, planner("dp")(exact, ample).schedule)
    # A controller pays a little for fewer starts, at the price that it gives them.
    fewer = max(sum(best.starts.values()) - sum(ours.starts.values()), 0)
    assert ours.cost <= (1.015 + fewer * START / len(posed.plant.pumps)) * best.cost


@settings(max_examples=4)
@given(st.lists(st.integers(5, 45), min_size=24, max_size=24), st.floats(0.2, 3), st.floats(0.2, 3))
def test_a_controllers_peaks_for_one_tank_are_near_the_best(demand_m3h, by_day, all_day):
    posed = one_tank(demand_m3h, [0.1] * 7 + [0.3] * 17, 150)
    hours_s = 3600 * np.arange(24)
    peaks = [Peak("all", Counted(hours_s, hours_s + 3600, "", 1), all_day)]
    peaks += [Peak("day", Counted(hours_s[9:15], hours_s[10:16], "", 1), by_day)]
    posed = replace(posed, meters=(Meter("m", (0,), peaks=tuple(peaks)),))
    made = planner("milp")(posed, ample)
    ours, inside = evaluate(posed, made.schedule), (Tank("t", 6, 294),)
    end_m3 = np.minimum(ours.trajectory.volume_m3[-1] - 1e-6, 294)
    exact = replace(posed, plant=replace(posed.plant, tanks=inside), end_m3=end_m3, effort=Effort())
    # The end target is to buy no peak, so it may be missed. The optimum then ends as low.
    assert {violation.kind for violation in ours.violations} <= {"tank_end"}
    assert ours.cost <= 1.02 * evaluate(exact, planner("milp")(exact, ample).schedule).cost


def test_the_ratio_to_a_model_is_forecast_better_than_by_its_last_day():
    random, hours = np.random.default_rng(0), 24 * 6
    times = pd.date_range("2026-01-05", periods=hours, freq="h", tz="UTC")
    drift = random.normal(0, 0.06, hours)
    for t in range(1, hours):
        drift[t] += 0.7 * drift[t - 1]
    ratios = pd.Series(0.9 + 0.1 * np.sin(np.arange(hours) * np.pi / 12) + drift, times)
    made = np.array(
        [filtered_ratio(ratios, times[t : t + 12], 3600).demand_m3h for t in range(48, hours - 12)]
    )
    for lead in (0, 11):
        truth = ratios.to_numpy()[48 + lead : hours - 12 + lead]
        rivals = ratios.to_numpy()[24 + lead : hours - 36 + lead], 1
        assert np.abs(made[:, lead] - truth).mean() < 0.9 * min(
            np.abs(r - truth).mean() for r in rivals
        )
