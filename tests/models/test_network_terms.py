"""The planner for EPANET models under the whole bill and the operator's rules."""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

from mpcd_models.billing.peak import Peak
from mpcd_models.evaluate import evaluate
from mpcd_models.hydraulics.project import Project
from mpcd_models.planners import milp
from mpcd_models.planners.even_wear import evened
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.search import Search
from mpcd_models.planners.network.trials import Trials
from mpcd_models.plant import Source
from mpcd_models.problem import Effort, Past
from mpcd_models.rules.priorities import severity
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap
from network_problems import ALL_DAY, CHARGES, DAY, RULES, H, metered, under
from networks import BYPASS, ample, counted, day_problem, write_town
from sites import hourly, with_times

IN_CLOSED_LOOP = {"past": Past(frozenset()), "effort": Effort(stop_early=True)}


def planned(problem, iterations=20):
    return evaluate(problem, milp.plan(counted(problem, iterations), ample).schedule)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """By grid: the problem, and its plan without any charge or rule."""
    path = write_town(tmp_path_factory.mktemp("town"))

    @cache
    def on(grid_s=60):
        problem = day_problem(path, grid=grid_s)
        return problem, planned(problem).schedule

    return on


@pytest.mark.parametrize(("name", "grid_s"), [*((name, 60) for name in CHARGES), ("peak", H)])
def test_each_charge_is_planned_for(town, name, grid_s):
    plain, blind = town(grid_s)
    problem = under(plain, **CHARGES[name])
    outcome = planned(problem)
    assert outcome.violations == ()
    assert outcome.cost < evaluate(problem, blind).cost - 10


@pytest.mark.parametrize(
    ("name", "grid_s"),
    [*((name, 60) for name in RULES), ("reserve", H)],
)
def test_each_rule_that_a_blind_plan_breaks_is_kept(town, name, grid_s):
    plain, blind = town(grid_s)
    problem = under(plain, **RULES[name])
    assert evaluate(problem, blind).violations
    assert planned(problem).violations == ()


def test_the_search_counts_as_the_evaluator_does(town, cleanup):
    plain, random, verdicts = town()[0], np.random.default_rng(0), set()
    search, proof = (cleanup.enter_context(Project(under(plain, {}))) for _ in range(2))
    trials = Trials(search, proof, Penalties(under(plain, {}), 100), lambda: 99)
    constant = {}
    for shares in random.random((3, 3)):
        timetable = 1.0 * (random.random((72, 3)) < shares).repeat(20, axis=0)
        schedule = trials.schedule(timetable)
        for fields in (*CHARGES.values(), *RULES.values(), {"river": {"cost_per_m3": 0.1}}):
            problem = under(plain, **{"river": {}} | fields)
            outcome = evaluate(problem, schedule)
            trial = Penalties(problem, 100).scored(timetable, outcome.trajectory)
            plain_kinds = {"tank_low", "tank_end", "dead_head", "pressure"}
            broken = bool({violation.kind for violation in outcome.violations} - plain_kinds)
            # What a meter would pay with no pump running is nothing to the search.
            others = any(meter.other for meter in problem.meters)
            apart = constant.setdefault(id(fields), (trial.cost - outcome.cost) * others)
            assert trial.cost - apart == pytest.approx(outcome.cost, rel=1e-3 if others else 1e-6)
            assert trial.severity == severity(outcome.violations)
            verdicts.add(broken)
    assert verdicts == {True, False}


def test_a_peak_that_is_paid_for_is_used(town):
    plain, blind = town()
    paid = under(plain, **metered(peaks=(Peak("peak", ALL_DAY, 2.0, free_kw=46),)))
    assert planned(paid).cost == pytest.approx(evaluate(plain, blind).cost, rel=0.01)


def test_pumps_that_can_take_turns_do(tmp_path):
    """A needs 11 h and C 6 h, and both would rather have the nine cheap ones."""
    path = write_town(tmp_path, ("15 22 day", "15 12 day"), ("50 8 day", "50 5 day"))
    outcome = planned(under(day_problem(path), **CHARGES["peak"]))
    assert outcome.violations == ()
    assert outcome.trajectory.running.sum(axis=1).max() == 1


def test_twins_on_different_meters_are_told_apart(town):
    outcome = planned(under(town()[0], **metered((0,), peaks=(Peak("peak", ALL_DAY, 2.0),))))
    assert outcome.violations == ()
    assert not outcome.trajectory.running[:, 0].any()


def test_the_cheaper_water_is_taken(tmp_path):
    edits = ("river 10", "river 10\nlake 10"), ("B river", "B lake")
    plain = day_problem(write_town(tmp_path, *edits))
    sources = Source("river", cost_per_m3=0.2), Source("lake", cost_per_m3=0.05)
    problem = replace(plain, plant=replace(plain.plant, sources=sources))
    outcome = planned(problem)
    assert outcome.violations == ()
    assert not outcome.trajectory.running[:, 0].any()
    assert outcome.cost < evaluate(problem, planned(plain).schedule).cost - 10


def test_a_rule_gives_way_before_a_tank_runs_empty(town):
    problem = under(town()[0], {}, site_rules=(SourceCap(0, 0, DAY, 500),))
    assert {v.kind for v in planned(problem).violations} - {"tank_end"} == {"source_daily"}


def test_a_controller_keeps_its_margin_from_a_reserve(town):
    problem = under(town()[0], **IN_CLOSED_LOOP, margin_m3=np.array([60.0, 20.0]))
    outcome = planned(under(problem, **RULES["reserve"]))
    assert outcome.violations == ()
    assert outcome.trajectory.volume_at(np.arange(18 * H, 21 * H, 60))[:, 0].min() > 755


def test_a_controller_does_not_toil_over_a_rule_past_keeping(town):
    limit = TankLimit(0, 0, 6 * H, min_m3=800)
    with patch.object(Search, "run", side_effect=AssertionError("the long search began")):
        outcome = planned(under(town()[0], **IN_CLOSED_LOOP, site_rules=(limit,)))
    assert [v.kind for v in outcome.violations if v.kind != "tank_end"] == ["tank_reserve"]
    assert outcome.trajectory.volume_at(np.arange(2 * H, 6 * H, 60))[:, 0].min() > 799.9


def test_twins_in_a_model_take_turns(town):
    one_sided = hourly(A=[1, 1, 1, 1, 1, 0] * 4, B=[0] * 24, C=[1, 0] * 12)
    problem = town()[0]
    run = evaluate(problem, evened(problem, one_sided)).trajectory
    assert run.hours @ run.running == pytest.approx([10, 10, 12])


def test_a_pump_with_a_valve_of_its_own_has_no_twin(tmp_path):
    problem = day_problem(write_town(tmp_path, more=BYPASS))
    on = np.array([1, 1, 1, 1, 1, 0] * 4)
    one_sided = hourly(A=on, B=[0] * 24, C=[1, 0] * 12, bypass=1 - on)
    assert not evened(problem, one_sided).settings.values[:, 1].any()


def test_a_reserve_is_kept_although_its_last_drop_sets_a_dear_peak(tmp_path):
    problem = with_times(day_problem(write_town(tmp_path)), H, 0)
    one_pump = evaluate(problem, hourly(A=[1] * 24, B=[0] * 24, C=[0] * 24)).trajectory
    reserve = TankLimit(0, 3 * H, 3 * H, min_m3=one_pump.volume_at(np.array([3 * H]))[0, 0] + 1)
    dear = metered((0, 1), peaks=(Peak("peak", ALL_DAY, 20.0),))
    assert planned(under(problem, site_rules=(reserve,), **dear), 30).violations == ()
