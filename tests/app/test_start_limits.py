"""`max_starts`: in any 24 h after a known past, and on average in a plan that stands alone."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_cycle import Reckless, Rig

from forks import mpcd
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import planner
from mpcd_models.problem import Past, Rules
from mpcd_models.profile import Profile
from sites import MONDAY, ONE_PUMP, hourly, kinds, problem, site, write_site


@given(
    st.sets(st.integers(0, 35), max_size=6),
    st.sets(st.integers(1, 30), max_size=3),
    st.integers(0, 3),
)
def test_the_evaluator_counts_the_starts_of_the_24_h_before_each(evens, hours_ago, most):
    starts_h = [2 * half for half in evens]
    past = Past(frozenset(), {"A": [-3600 * h for h in hours_ago]})
    posed = problem(ONE_PUMP, [0] * 72, [1] * 72, 50, rules=Rules(most), past=past)
    every_h = [*starts_h, *(-h for h in hours_ago)]
    too_many = any(sum(h - 24 < other <= h for other in every_h) > most for h in starts_h)
    outcome = evaluate(posed, hourly(A=[h in starts_h for h in range(72)]))
    assert ("starts" in kinds(outcome)) == too_many


def test_a_plan_that_stands_alone_may_save_its_starts_up():
    posed = problem(ONE_PUMP, [1] * 48, [1] * 48, 0, rules=Rules(1))
    assert "starts" not in kinds(evaluate(posed, hourly(A=[1, 0, 1] + [0] * 45)))
    assert "starts" in kinds(evaluate(posed, hourly(A=[1, 0, 1, 0, 1] + [0] * 43)))


def test_a_plan_of_a_few_hours_may_start_a_pump(tmp_path):
    span = "--start=2026-01-05T03:00", "--hours=6", "--max-starts=3"
    result = json.loads(mpcd("plan", write_site(tmp_path), *span, "--json").stdout)
    assert result["violations"] == []
    assert max(result["starts"].values()) == 1


STATION = 'to = "tower"', 'to = "tower"\nmax_starts = 1'
ROWS = """
[stations.spare]
to = "tower"
max_starts = 2
pumps = [
  { name = "P3", flow = "50 m3/h", power = "9 kW" },
  { name = "P4", flow = "50 m3/h", power = "9 kW", max_starts = 1 },
]
[tariffs.grid]"""


@pytest.mark.parametrize("method", ["milp", "lp"])
def test_a_pumps_limit_goes_before_its_stations_and_that_before_the_sites(tmp_path, method):
    loaded = site(tmp_path, ("[control]", "[control]\nmax_starts = 5"), ("[tariffs.grid]", ROWS))
    posed = loaded.problem(MONDAY, 86400, Profile(np.array([0, 86400]), np.array([[60.0]])))
    assert posed.max_starts.tolist() == [5, 5, 2, 1]
    outcome = evaluate(posed, planner(method)(posed, lambda: 5).schedule)
    assert outcome.violations == ()
    assert outcome.starts["P4"] <= 1


def test_the_guard_holds_a_reckless_plan_to_a_stations_limit(tmp_path):
    full = '"20 m"', '"20 m"\ninitial_volume = "1400 m3"'
    rig = Rig(tmp_path, Reckless(lambda minutes: minutes % 60 < 20), 3, STATION, full)
    assert rig.run().starts == {"P1": 1, "P2": 1}
    assert "starts" in {record.fields["rule"] for record in rig.of("guard")}
