"""Where no schedule keeps every limit: what is planned, and what is said of it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from forks import mpcd
from mpcd.report.comparison import Comparison
from mpcd.report.safety import less_safe
from mpcd.studies.baseline import under_level_control
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import planner
from mpcd_models.planners.fallback import no_worse_than_level_control
from mpcd_models.problem import Plan, Rules
from mpcd_models.profile import Profile
from mpcd_models.rules.power_cap import PowerCap
from networks import write_town
from sites import MONDAY, ONE_PUMP, hourly, kinds, problem, site

WEAK = "small 20 38", "small 5 38"
"""Pump C gives less than the heights draw, so the hill cannot end where it began."""


def test_a_limit_out_of_reach_is_named_with_what_would_relax_it(tmp_path):
    model = write_town(tmp_path, WEAK)
    strict = json.loads(mpcd("plan", model, "--iterations=20", "--json").stdout)
    assert len(strict["violations"]) == 1
    (remedy,) = strict["remedies"]
    assert "(hill)" in remedy
    assert "--end own" in remedy
    relaxed = json.loads(mpcd("plan", model, "--iterations=20", "--end=own", "--json").stdout)
    assert relaxed["violations"] == []


def test_a_plan_that_is_less_safe_claims_no_saving(tmp_path):
    loaded = site(tmp_path)
    posed = loaded.problem(MONDAY, 86400, Profile(np.array([0, 86400]), np.array([[100.0]])))
    starved = evaluate(posed, hourly(P1=[1] * 6 + [0] * 18, P2=[0] * 24))
    result = Comparison(loaded, "Plan", "", posed, starved, under_level_control(posed), {})
    assert starved.cost < result.baseline.cost / 2
    assert result.headline.startswith("No saving is claimed")
    assert "tank tower runs empty" in result.summary()["saving_withheld"]
    assert result.summary()["saving"] <= 0


def test_the_same_tank_run_lower_is_less_safe():
    posed = problem(ONE_PUMP, [60] * 3, [1] * 3, 50)
    dry, drier = (evaluate(posed, hourly(A=on)) for on in ([1, 1, 1], [1, 0, 1]))
    assert less_safe(posed, drier, dry).kind == "tank_low"
    assert less_safe(posed, dry, drier) is less_safe(posed, dry, dry) is None


def test_level_control_stands_in_for_a_plan_that_runs_a_tank_dry():
    posed = problem(ONE_PUMP, [30] * 4, [1] * 4, 50)
    made = no_worse_than_level_control(posed, Plan(hourly(A=[0] * 4), "milp"))
    assert made.planner == "level"
    assert "tank_low" not in kinds(evaluate(posed, made.schedule))


def test_it_does_not_for_one_that_gives_up_its_end_target_to_ease_a_cap():
    posed = problem(ONE_PUMP, [20] * 4, [1] * 4, 50, site_rules=(PowerCap("c", (0,), 0, 14400, 1),))
    made = no_worse_than_level_control(posed, Plan(hourly(A=[1, 0, 0, 0]), "milp"))
    assert made.planner == "milp"
    assert kinds(evaluate(posed, made.schedule)) == {"power", "tank_end"}


@pytest.mark.parametrize("method", ["milp", "lp"])
def test_the_margin_outranks_a_rule_which_outranks_the_end_target(method):
    capped = (PowerCap("c", (0,), 0, 7200, 1),)
    posed = problem(ONE_PUMP, [20, 20], [1, 1], 50, site_rules=capped, rules=Rules(grid_s=3600))
    assert kinds(evaluate(posed, planner(method)(posed, lambda: 5).schedule)) == {"tank_end"}
    wary = replace(posed, margin_m3=np.array([25.0]))
    assert kinds(evaluate(wary, planner(method)(wary, lambda: 5).schedule)) == {"power"}
