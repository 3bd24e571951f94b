"""Take-or-pay water, and tiers in its price."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mpcd
from mpcd_models.evaluate import evaluate
from mpcd_models.profile import Profile
from networks import write_town
from sites import MONDAY, SITE, daily_demand, hourly, site, write_demand, write_site

pytestmark = pytest.mark.usefixtures("plans_in_process")

IMPORT = """
[stations.import]
from = "bulk"
to = "tower"
valves = [{ name = "V", flow = "50 m3/h" }]
[sources.bulk]
cost_per_m3 = 0.5
"""
SELDOM_SAMPLED = "[control]", '[control]\nsample = "5 min"'


def imported_m3(result):
    return sum(line.quantity for line in result.bill if line.kind == "water")


@settings(
    max_examples=30,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.tuples(st.integers(0, 24), st.integers(0, 24)), st.sampled_from([0, 300, 900]))
def test_each_day_is_billed_as_the_contract_reads(tmp_path, hours, taken_m3):
    tiers = '{ above = "600 m3", cost_per_m3 = 0.8 }, { above = "1 ML", cost_per_m3 = 0.2 }'
    terms = f'billed_by = "day"\ntake_or_pay = "{taken_m3} m3"\ntiers = [{tiers}]'
    posed = site(tmp_path, text=SITE + IMPORT + terms).problem(
        MONDAY, 2 * 86400, Profile(np.array([0, 2 * 86400]), np.zeros((1, 1)))
    )
    opened = [1.0 * (hour < own) for own in hours for hour in range(24)]
    outcome = evaluate(posed, hourly(P1=[0] * 48, P2=[0] * 48, V=opened))
    billed_m3 = np.maximum(50 * np.array(hours), taken_m3)
    by_hand = np.interp(billed_m3, [0, 600, 1000, 1200], [0, 300, 620, 660])
    assert outcome.cost == pytest.approx(by_hand.sum())


@pytest.mark.parametrize("study", [mpcd.plan, mpcd.replay])
@pytest.mark.parametrize(("period", "m3", "days"), [("day", 400, 1), ("month", 31 * 400, 3)])
def test_water_that_is_paid_for_is_taken_and_no_more(tmp_path, study, period, m3, days):
    terms = f'billed_by = "{period}"\ntake_or_pay = "{m3} m3"'
    path = write_site(tmp_path, SELDOM_SAMPLED, text=SITE + IMPORT + terms)
    demand = write_demand(tmp_path, daily_demand(10 * 24))
    result = study(
        path,
        demand=demand,
        start="2026-01-12T00:00",
        hours=24 * days,
        iterations=1,
        time_limit=60,
        grid=15,
    )
    # A month's water may be taken some hours early, since the month's end sets that right.
    most_m3 = 400 * days * (1.02 if period == "day" else 1.1)
    assert result.violations == [] and 0.85 * 400 * days < imported_m3(result) < most_m3
    for operation in (result, result.baseline):
        owed = [line.cost for line in operation.bill if line.item == "take-or-pay"]
        assert owed == [pytest.approx(200 * days, abs=0.01)]


def test_a_models_source_has_tiers_too(tmp_path):
    tiers = [{"above": "1000 m3", "cost_per_m3": 0.3}]
    terms = {"sources.river": {"cost_per_m3": 0.1, "tiers": tiers, "billed_by": "day"}}
    result = mpcd.plan(mpcd.load_site(write_town(tmp_path), terms), time_limit=60, iterations=20)
    (water,) = (line for line in result.bill if line.kind == "water")
    assert result.violations == [] and result.saving > 0
    assert water.cost == pytest.approx(100 + 0.3 * (water.quantity - 1000), abs=0.05)


@pytest.mark.parametrize(
    ("terms", "key"),
    [
        ('take_or_pay = "400 m3"', "billed_by"),
        ('billed_by = "day"', "billed_by"),
        (
            'billed_by = "day"\ntiers = [{above="1 ML",cost_per_m3=2},'
            '{above="1 ML",cost_per_m3=2}]',
            "tiers",
        ),
    ],
)
def test_an_unclear_contract_is_refused(tmp_path, terms, key):
    with pytest.raises(mpcd.InputError, match=f"sources.bulk.{key}"):
        site(tmp_path, text=SITE + IMPORT + terms)
