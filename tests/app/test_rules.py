"""Charges and operating rules, from the site file to the evaluator's bill and violations."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from mpcd_models.billing.meter import Basis
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import level_control
from mpcd_models.planners.even_wear import evened
from mpcd_models.problem import Hold, Past
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule
from sites import MONDAY, SITE, hourly, site

TARIFF = "[tariffs.grid]", "[tariffs.grid]\n"
WELLS = 'to = "tower"', 'to = "tower"\nfrom = "wells"'


def posed(folder, *edits, more="", hours=24, start=MONDAY, basis=Basis.COVERED):
    demand = Profile(np.array([0, hours * 3600]), np.array([[100.0]]))
    loaded = site(folder, *edits, text=SITE + more)
    return loaded.problem(start, hours * 3600, demand, basis=basis)


def bill(problem, schedule):
    return {(c.item, c.period): round(c.cost, 4) for c in evaluate(problem, schedule).bill}


def test_every_kind_of_charge_on_a_worked_day(tmp_path):
    """30 kW all day, and 69 kW for the five minutes from noon."""
    charges = """
        adders = [{ name = "levy", price = 0.01, loss_factor = 1.5 }]
        blocks = [
          { name = "over 50 kW", above = "50 kW", extra = 0.6 },
          { name = "over a quota", above = "21.7 MWh", extra = 0.02 },
        ]
        peaks = [
          { name = "any time", price = 31, unit = "kVA" },
          { name = "night", price = 2, hours = "22:00-06:00", interval = "1 h", per = "day" },
        ]
        fixed = [{ name = "service", amount = 62 }]
    """
    problem = posed(tmp_path, ('to = "tower"', 'to = "tower"\npower_factor = 0.8'), more=charges)
    switches = {0: {"P1": 1}, 43200: {"P2": 1}, 43500: {"P2": 0}}
    kwh, quarter_hour_kw = 24 * 30 + 39 / 12, 30 + 39 / 3
    assert bill(problem, Schedule.from_switches(["P1", "P2"], switches, 86400)) == pytest.approx(
        {
            ("energy", ""): 8 * 30 * 0.1 + (16 * 30 + 39 / 12) * 0.3,
            ("levy", ""): kwh * 0.015,
            ("over 50 kW", ""): 19 / 12 * 0.6,
            ("over a quota", "2026-01-01"): (kwh - 700) * 0.02,
            ("any time", "2026-01-01"): quarter_hour_kw / 0.8,
            ("night", "2026-01-05"): 60,
            ("service", "2026-01-01"): 2,
        },
        abs=1e-3,
    )


@pytest.mark.parametrize(
    ("basis", "shares"),
    [(Basis.WHOLE, [1, 1]), (Basis.COVERED, [1 / 31, 1 / 28]), (Basis.REMAINING, [1, 1 / 28])],
)
def test_a_peak_resets_with_its_period_and_is_weighed_by_its_share(tmp_path, basis, shares):
    more = 'billing_day = 6\npeaks = [{ name = "peak", price = 10 }]'
    start = datetime(2026, 2, 5, tzinfo=UTC)
    problem = posed(tmp_path, more=more, hours=48, start=start, basis=basis)
    costs = bill(problem, hourly(P1=[1] * 24 + [0] * 24, P2=[0] * 24 + [1] * 24))
    assert [costs["peak", day] for day in ("2026-01-06", "2026-02-06")] == pytest.approx(
        [300 * shares[0], 400 * shares[1]], abs=1e-3
    )


def test_stations_on_one_meter_share_a_peak(tmp_path):
    more = """
        peaks = [{ name = "peak", price = 31 }]
        [stations.spare]
        to = "tower"
        pumps = [{ name = "P3", flow = "100 m3/h", power = "20 kW" }]
    """
    in_turn = hourly(P1=[1, 0] * 12, P2=[0] * 24, P3=[0, 1] * 12)
    apart, together = (
        sum(c.cost for c in evaluate(posed(tmp_path, more=text), in_turn).bill if c.kind == "peak")
        for text in (more, more + '[meters.main]\nstations = ["works", "spare"]')
    )
    assert (apart, together) == pytest.approx((50, 30))


DAY = "from = 2026-01-05T10:00:00\nuntil = 2026-01-05T14:00:00\n"
ZONE = """
[zones.village]
surplus_to = "tower"
share = 0.4
[stations.booster]
from = "tower"
to = "village"
pumps = [{ name = "B", flow = "50 m3/h", power = "5 kW" }]
"""


@pytest.mark.parametrize(
    ("edit", "more", "kind"),
    [
        (WELLS, '[sources.wells]\nmin_flow = "130 m3/h"', "source_least"),
        (WELLS, '[sources.wells]\nmax_change = "29 m3/h"', "source_change"),
        (WELLS, '[sources.wells]\nmax_daily = "2900 m3"', "source_daily"),
        (('"20 m"', '"20 m"\nlimits = [{ at = "06:00", min = "1121 m3" }]'), "", "tank_reserve"),
        (
            ('"20 m"', '"20 m"\nlimits = [{ hours = "01:00-06:00", max = "3.5 m" }]'),
            "",
            "tank_ceiling",
        ),
        (('to = "tower"', 'to = "tower"\nmax_power = "39 kW"'), "", "power"),
        (TARIFF, f'[[demand_response]]\n{DAY}max_power = "35 kW"', "power"),
        (TARIFF, f'[[maintenance]]\n{DAY}pumps = ["P2"]', "hold"),
    ],
)
def test_each_rule_is_named_when_it_is_broken(tmp_path, edit, more, kind):
    """120 m3/h all day, but 150 m3/h and 40 kW from noon to one."""
    noon = np.arange(24) == 12
    schedule = hourly(P1=~noon, P2=noon)
    assert evaluate(posed(tmp_path), schedule).violations == ()
    assert [v.kind for v in evaluate(posed(tmp_path, edit, more=more), schedule).violations] == [
        kind
    ]


def test_a_pump_can_be_out_for_ever(tmp_path):
    more = '[[maintenance]]\npumps = ["P2"]\nfrom = 0001-01-01\nuntil = 9999-12-31T23:59:59'
    (hold,) = posed(tmp_path, ('"UTC"', '"America/Denver"'), more=more).holds
    assert hold == Hold("P2", 0.0, 0, 86400)


def test_a_zone_without_storage_needs_its_booster_and_level_control_runs_it(tmp_path):
    problem = replace(posed(tmp_path, more=ZONE), end_m3=np.zeros(1))
    lapse = hourly(P1=[1] * 24, P2=[0] * 24, B=np.arange(24) != 3)
    assert [v.message for v in evaluate(problem, lapse).violations] == [
        "zone village is 40.0 m3/h short at hour 3"
    ]
    assert evaluate(problem, level_control.plan(problem).schedule).violations == ()


def test_identical_pumps_take_turns_from_the_least_worn(tmp_path):
    twins = ('"150 m3/h", power = "40 kW"', '"120 m3/h", power = "30 kW"')
    problem = replace(posed(tmp_path, twins), past=Past(frozenset(), run_h={"P1": 5}))
    one_sided = hourly(P1=[1, 1, 1, 1, 1, 0] * 4, P2=[0] * 24)
    before, after = (evaluate(problem, s) for s in (one_sided, evened(problem, one_sided)))
    assert (after.trajectory.hours @ after.trajectory.running).tolist() == [10, 10]
    assert after.schedule.at(0) == {"P1": 0, "P2": 1}
    assert (after.cost, sum(after.starts.values())) == (before.cost, 4)
    unlike = replace(posed(tmp_path), past=problem.past)
    assert not evened(unlike, one_sided).settings.values[:, 1].any()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (
            'peaks = [{ name = "p", price = 1, unit = "kVA" }]',
            "stations.works.power_factor: missing",
        ),
        ('peaks = [{ name = "p", price = 1, interval = "7 min" }]', "divide an hour"),
        ('fixed = [{ name = "a", amount = 1 }, { name = "a", amount = 2 }]', "rename one"),
        ('[meters.m]\nstations = ["work"]', 'did you mean "works"'),
        (
            '[meters.m]\nstations = ["works"]\n[meters.n]\nstations = ["works"]',
            "on meter m already",
        ),
        (f'[[maintenance]]\n{DAY}pumps = ["P9"]', "no pump is called"),
        (f'[[maintenance]]\n{DAY.replace("T14", "T09")}pumps = ["P1"]', "later than from"),
        ('[zones.z]\nsurplus_to = "tower"\nshare = 0.1', "no station feeds it"),
    ],
)
def test_a_faulty_rule_is_refused_with_its_cause(tmp_path, more, cause):
    with pytest.raises(InputError, match=cause):
        site(tmp_path, text=SITE + more)
