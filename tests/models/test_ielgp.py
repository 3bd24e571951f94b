"""The iterated goal programme, on EPANET and HiGHS."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest

from mpcd_models.billing.charge import Counted
from mpcd_models.billing.meter import Meter
from mpcd_models.billing.peak import Peak
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.run import run_own_controls
from mpcd_models.planners import planner
from mpcd_models.planners.network.feeders import find_kinds
from mpcd_models.planners.network.opening import opened, probed
from mpcd_models.planners.papers import ielgp
from mpcd_models.planners.papers.ielgp import damping, feedback
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps, DutyShares
from mpcd_models.planners.papers.ielgp.flows import Survey, relative_power
from mpcd_models.planners.papers.ielgp.solving import FEW, MixedProgramme
from mpcd_models.plant import Plant, Source, Tank
from mpcd_models.problem import Hold, Past
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap
from networks import BYPASS, DRIVES, LONG_MAIN, day_problem, within, write_town
from sites import problem, station, with_times

H, DAY = 3600, 86400
# Lower than the tank beside it, so that it fills first and stays full.
SECOND_TANK = """
[TANKS]
old 45 2 0.2 2.5 8 0
[PIPES]
branch centre old 400 150 120
"""


def patient():
    return 600.0


def planned(posed):
    return evaluate(posed, planner("ielgp")(posed, patient).schedule)


def own_cost(posed):
    return judge(posed, *run_own_controls(posed)).cost


def with_tank(posed, k, **changes):
    tanks = [replace(t, **changes) if i == k else t for i, t in enumerate(posed.plant.tanks)]
    return replace(posed, plant=replace(posed.plant, tanks=tuple(tanks)))


def flow_errors(caplog):
    return [float(percent) for percent in re.findall(r"flows off by ([\d.]+)%", caplog.text)]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return day_problem(write_town(tmp_path_factory.mktemp("town")))


@pytest.fixture(scope="module")
def plain(town):
    return planned(town)


@pytest.fixture
def driven(tmp_path, cleanup):
    posed = day_problem(write_town(tmp_path, *LONG_MAIN), DRIVES)
    trials, base = cleanup.enter_context(opened(posed, patient))
    calibration = cleanup.enter_context(probed(trials, base))
    duties = CombinedPumps(trials, find_kinds(trials, calibration.probe, base.run))
    return trials, duties, Survey(trials, calibration, duties).measure(base)


def test_it_saves_with_runs_that_begin_with_a_step_and_end_inside_it(town, plain):
    assert plain.violations == ()
    assert plain.cost < 0.8 * own_cost(town)
    late = {on for second, _, on in plain.schedule.events() if second % H}
    assert late == {0}


def test_it_ends_when_the_flows_agree_to_one_percent(town, caplog):
    with caplog.at_level(logging.DEBUG, feedback.__name__):
        planned(town)
    errors = flow_errors(caplog)
    assert errors[0] > 1 > errors[-1]
    assert len(errors) < feedback.MOST_ITERATIONS


def test_without_the_guard_the_flows_do_not_settle(tmp_path, caplog, monkeypatch):
    posed = day_problem(write_town(tmp_path, *LONG_MAIN, more=BYPASS), iterations=20)
    with caplog.at_level(logging.DEBUG, feedback.__name__):
        planned(posed)
        assert flow_errors(caplog)[-1] < 1
        monkeypatch.setattr(damping, "FIRST_MOVE_PENALTY", 1e-12)
        planned(posed)
        assert flow_errors(caplog)[-1] > 1


def test_the_power_law_is_near_the_cube_of_the_speed():
    speeds = np.linspace(0.7, 1, 31)
    assert relative_power(speeds) == pytest.approx(speeds**3, abs=0.035)


def test_combined_pumps_give_less_than_their_sum_and_slow_only_to_save(driven):
    _, duties, flows = driven
    one, one_slow, two, _ = np.flatnonzero(duties.kind == 0)
    assert (flows.flow_m3h[:, one] < flows.flow_m3h[:, two]).all()
    assert (flows.flow_m3h[:, two] < 1.8 * flows.flow_m3h[:, one]).all()
    kwh_m3 = flows.power_kw / flows.flow_m3h
    assert (kwh_m3[:, one_slow] < kwh_m3[:, one]).all()
    assert (flows.speeds[:, one_slow] > 0.7).all(), "the lift is too high for less"


def test_any_shares_come_back_from_their_timetable_without_drift(driven):
    _, duties, flows = driven
    for seed in range(10):
        random, shares = np.random.default_rng(seed), np.zeros(flows.speeds.shape)
        full, slow = 2 * random.integers(2, size=24), random.random(24)
        shares[range(24), full], shares[range(24), full + 1] = 1 - slow, slow
        shares[:, -1] = random.random(24)
        choice = DutyShares(shares, random.random((24, 3)) < 0.5)
        back = duties.shares(duties.timetable(choice, flows.speeds), flows.speeds)
        assert back == pytest.approx(shares, abs=1 / 60)
        assert np.abs((back - shares)[:, -1].cumsum()).max() <= 0.51 / 60


def test_drives_save_and_share_one_speed_for_whole_steps(tmp_path):
    path = write_town(tmp_path, *LONG_MAIN)
    fixed, driven = planned(day_problem(path)), planned(day_problem(path, DRIVES))
    a, b, _ = driven.schedule.settings.values.T
    assert (driven.violations, fixed.violations) == ((), ())
    assert driven.cost < 0.96 * fixed.cost
    assert 0.7 <= a[a > 0].min() < 1
    assert a[a * b > 0] == pytest.approx(b[a * b > 0])
    assert {link for second, link, _ in driven.schedule.events() if second % H} == {"C"}


def test_a_flow_weight_steadies_its_tank_at_a_price(town, plain):
    steady = planned(with_tank(town, 1, flow_weight=1.0))
    free_m3, steady_m3 = (
        np.abs(np.diff(outcome.trajectory.volume_at(town.edges_s)[:, 1])).sum()
        for outcome in (plain, steady)
    )
    assert steady.violations == ()
    assert steady_m3 < 0.1 * free_m3
    assert steady.cost > plain.cost


def test_a_tank_may_rest_full_beside_another(tmp_path):
    posed = day_problem(write_town(tmp_path, more=SECOND_TANK))
    outcome = planned(posed)
    assert outcome.violations == ()
    assert outcome.cost < 0.8 * own_cost(posed)
    assert outcome.trajectory.volume_m3[:, 2].max() == pytest.approx(posed.plant.max_m3[2], 1e-3)


@pytest.mark.parametrize(("grid_s", "starts"), [(60, 2), (1800, None)])
def test_it_keeps_starts_pressure_and_the_grid(tmp_path, grid_s, starts):
    changes = {("network", "min_pressure_at", "heights"): "31 m"}
    path = write_town(tmp_path, more=BYPASS)
    posed = day_problem(path, changes, grid=grid_s, max_starts=starts, never_full=True, step=3 * H)
    outcome = planned(posed)
    assert outcome.violations == ()
    assert outcome.cost < 0.85 * own_cost(posed)


def test_a_cost_on_starts_makes_them_fewer(town, plain):
    town = replace(town, edges_s=town.edges_s[::3])
    stations = tuple(replace(s, start_cost=5.0) for s in town.plant.stations)
    outcome = planned(replace(town, plant=replace(town.plant, stations=stations)))
    assert outcome.violations == ()
    assert sum(outcome.starts.values()) < sum(plain.starts.values())


RULES = {
    "tank_reserve": lambda p: replace(p, site_rules=(TankLimit(0, 18 * H, 21 * H, min_m3=700),)),
    "tank_ceiling": lambda p: replace(p, site_rules=(TankLimit(1, 22200, 22200, max_m3=220),)),
    "source_flow": lambda p: replace(p, plant=replace(p.plant, sources=(Source("river", 180),))),
    "hold": lambda p: replace(p, holds=(Hold("A", 0, 0, 20000), Hold("C", 1, 43500, 45000))),
}


@pytest.mark.parametrize("kind", RULES)
def test_it_keeps_a_rule_that_the_plain_plan_breaks(town, plain, kind):
    posed = RULES[kind](town)
    assert kind in {violation.kind for violation in evaluate(posed, plain.schedule).violations}
    outcome = planned(posed)
    assert outcome.violations == ()
    assert outcome.cost < 0.95 * own_cost(town)


def test_a_least_turnover_outranks_a_flow_weight(town):
    posed = with_tank(town, 1, flow_weight=0.1, min_turnover=0.4)
    steady = planned(with_tank(posed, 1, min_turnover=0.0))
    assert [v.kind for v in evaluate(posed, steady.schedule).violations] == ["turnover"]
    assert planned(posed).violations == ()


def test_a_controller_keeps_its_margin_and_the_starts_it_has_left(town, plain):
    margin_m3 = 0.15 * town.plant.band_m3
    posed = replace(
        town,
        rules=replace(town.rules, max_starts=2),
        past=Past(frozenset("A"), {"C": (-23 * H, -22 * H)}),
        edges_s=town.edges_s[::3],
        margin_m3=margin_m3,
        previous=plain.schedule.after(H),
    )
    outcome = planned(posed)
    assert outcome.violations == ()
    assert (outcome.trajectory.volume_m3 > town.plant.min_m3 + 0.9 * margin_m3).all()
    assert outcome.cost < own_cost(town)


@pytest.mark.parametrize("seed", range(3))
def test_any_prices_and_levels_give_a_valid_plan(town, seed):
    random, plant = np.random.default_rng(seed), town.plant
    prices = random.normal(0.1, 0.1, (len(town.prices.values), 1)).repeat(3, axis=1)
    volume_m3 = plant.min_m3 + random.uniform(0.1, 0.9, 2) * plant.band_m3
    posed = replace(
        town, prices=replace(town.prices, values=prices), initial_m3=volume_m3, end_m3=volume_m3
    )
    outcome = planned(posed)
    assert outcome.violations == ()
    assert outcome.cost < prices.mean() * outcome.kwh


def test_a_limit_that_cannot_be_met_is_named(tmp_path):
    outcome = planned(day_problem(write_town(tmp_path, ("heights 50 8", "heights 50 40"))))
    assert ("tank_low", "hill") in {(v.kind, v.subject) for v in outcome.violations}


@pytest.mark.parametrize("seconds", [0, 0.05, 0.15])
def test_it_can_be_stopped_at_any_time(town, seconds):
    outcome = evaluate(town, ielgp.plan(town, within(seconds)).schedule)
    assert {violation.kind for violation in outcome.violations} <= {"tank_end"}


def test_it_repeats_under_an_iteration_limit(tmp_path, caplog):
    posed = day_problem(write_town(tmp_path), max_starts=2, iterations=2, step=4 * H)
    with caplog.at_level(logging.DEBUG, feedback.__name__):
        first = ielgp.plan(posed, patient)
    assert len(flow_errors(caplog)) == 2
    assert list(first.schedule.events()) == list(ielgp.plan(posed, lambda: 77.0).schedule.events())


@pytest.mark.parametrize("count", [5, FEW + 1])
def test_whole_columns_come_out_whole(count):
    programme, least = MixedProgramme(), np.random.default_rng(0).uniform(0.05, 2.95, count)
    whole, (over, under) = (
        programme.add_whole("whole", 0 * least, 3),
        programme.add("off", np.ones((2, count))),
    )
    programme.require("near", (1, whole), (-1, over), (1, under), least=least, most=least)
    values = programme.optimum(1.0, False, patient, 1)
    assert values[whole] == pytest.approx(least.round())


def test_it_declines_by_name_what_it_cannot_keep(town):
    peak = Peak("peak", Counted(np.array([0]), np.array([DAY]), "day", 1.0), 2.0)
    river = replace(town.plant, sources=(Source("river", min_flow_m3h=40),))
    minutes = replace(town, edges_s=np.arange(0, DAY + 1, 60))
    tables = Plant((Tank("T", 0, 9),), (station("S", "T", ("P", 1, 1)),))
    for cause, posed in {
        "tables of states": problem(tables, [1], [1], 5),
        "least times": with_times(town, H, 0),
        "power caps": replace(town, site_rules=(PowerCap("main", (0, 1), 0, DAY, 30),)),
        "max_daily": replace(
            town,
            plant=replace(river, sources=(Source("river"),)),
            site_rules=(SourceCap(0, 0, DAY, 900),),
        ),
        "min_flow": replace(town, plant=river),
        "peak charges": replace(town, meters=(Meter("main", (0, 1), peaks=(peak,)),)),
        "grid": replace(town, rules=replace(town.rules, grid_s=2 * H)),
        "4320 here": replace(minutes, rules=replace(town.rules, max_starts=3)),
    }.items():
        with pytest.raises(InputError, match=f'method "ielgp" .*{cause}'):
            planner("ielgp")(posed, patient)
