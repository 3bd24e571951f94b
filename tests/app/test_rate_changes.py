"""A works that changes its rate seldom, and a drive that does not hunt."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpcd
from mpcd.control.guard.moment import Moment
from mpcd.control.guard.review import Guard
from mpcd.control.guard.run_log import RunLog
from mpcd_models.evaluate import evaluate
from mpcd_models.plant import Plant, Tank
from networks import DRIVES, LONG_MAIN, write_town
from sites import (
    SITE,
    daily_demand,
    hourly,
    kinds,
    problem,
    site,
    station,
    write_demand,
    write_site,
)

pytestmark = pytest.mark.usefixtures("plans_in_process")

WORKS = SITE[SITE.index("states = [") : SITE.index("[tariffs")]
RATES = """flow_control = true
states = [
  { pumps = ["W"], flow = "60 m3/h", power = "10 kW" },
  { pumps = ["W"], flow = "100 m3/h", power = "20 kW" },
  { pumps = ["W"], flow = "150 m3/h", power = "36 kW" },
]
"""
SMALL = '"1800 m3"', '"600 m3"'
SAW = (
    '[{ hours = "22:00-06:00", price = 0.1 }]',
    str([{"hours": f"{h:02}:00-{h + 2:02}:00", "price": 0.1} for h in range(0, 24, 4)]).replace(
        "':", "' ="
    ),
)
SELDOM_READ = "[control]", '[control]\nsample = "5 min"'
LIMITS = 'max_changes = 3\nmin_hold = "5 h"\n'


def changes_h(result, pump):
    own = result.schedule[pump]
    times = own.index[1:][np.abs(np.diff(own)) > 0.02]
    return np.array((times - own.index[0]).total_seconds() / 3600)


def test_a_works_keeps_its_limits_where_the_tariff_would_have_it_change_often(tmp_path):
    demand = write_demand(tmp_path, daily_demand(9 * 24))

    def changes(study, limits):
        path = write_site(tmp_path, (WORKS, limits + RATES), SMALL, SAW, SELDOM_READ)
        result = study(path, demand=demand, start="2026-01-12T00:00", hours=36, iterations=1)
        assert result.violations == []
        return changes_h(result, "W")

    assert len(changes(mpcd.plan, "")) > 8
    for limited in (changes(study, LIMITS) for study in (mpcd.plan, mpcd.replay)):
        assert 1 < len(limited) <= 6 and np.diff(limited).min() >= 5 - 1e-6
        assert (limited[3:] - limited[:-3] >= 24 - 1e-6).all()


def test_a_pump_of_a_model_keeps_them_too(tmp_path):
    limits = {f"pumps.{pump}.max_changes": 2 for pump in "AB"}
    drives = {".".join(keys): on for keys, on in DRIVES.items()}
    loaded = mpcd.load_site(write_town(tmp_path, *LONG_MAIN), drives | limits)
    result = mpcd.plan(loaded, time_limit=60, iterations=40)
    assert result.violations == [] and result.saving > 0
    assert max(len(changes_h(result, pump)) for pump in "AB") <= 2


def test_a_drive_holds_its_speed_at_one_price(tmp_path):
    flat = 'periods = [{ hours = "22:00-06:00", price = 0.1 }]', ""
    path, demand = write_site(tmp_path, (WORKS, RATES), flat, SELDOM_READ), daily_demand(10 * 24)
    demand = write_demand(tmp_path, demand * np.random.default_rng(0).normal(1, 0.05, len(demand)))
    result = mpcd.replay(path, demand=demand, start="2026-01-12T00:00", hours=24)
    assert result.violations == [] and len(changes_h(result, "W")) <= 3


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1]), min_size=30, max_size=30), st.integers(1, 12))
def test_the_evaluator_counts_the_changes_in_any_24_h(runs, most):
    limited = replace(station("s", "t", ("A", 10, 1)), change_limits=((86400, most),))
    posed = problem(Plant((Tank("t", 0, 1e4),), (limited,)), [0] * 30, [1] * 30, 500)
    changed = np.abs(np.diff(runs))
    worst = max(changed[i : i + 24].sum() for i in range(len(changed)))
    assert ("max_changes" in kinds(evaluate(posed, hourly(A=runs)))) == (worst > most)


def test_the_guard_holds_a_rate_against_any_plan_until_its_time_is_up(tmp_path):
    loaded, runs = site(tmp_path, (WORKS, LIMITS + RATES)), RunLog()
    for hour, speed in ((0, 0.4), (1, 1.0)):
        runs.see({"W": speed}, hour * 3600)

    def passed(hour, out=frozenset()):
        moment = Moment(hour * 3600, {"W": 1.0}, {"tower": 900}, frozenset(), out)
        return Guard(loaded, runs).review({"W": 0.4}, moment, 0)

    assert passed(5.9).settings == {"W": 1} and passed(5.9).objections["W"].until_s == 6 * 3600
    assert passed(6).settings == {"W": 0.4}
    assert passed(2, {"W"}).settings == {"W": 0}


def test_a_start_that_the_guard_refuses_does_not_excuse_filling_the_tank_behind_it(tmp_path):
    wells = """[tanks.contact]
min_volume = "100 m3"
max_volume = "300 m3"
initial_volume = "298 m3"
typical_demand = "0 m3/h"
[stations.wells]
to = "contact"
pumps = [{ name = "BH", flow = "100 m3/h", power = "9 kW" }]
"""
    works = 'to = "tower"', 'from = "contact"\nto = "tower"\nmax_starts = 0'
    loaded = site(tmp_path, (WORKS, RATES), works, text=SITE + wells)
    volume_m3 = {"tower": 900.0, "contact": 298.0}
    tanks = {
        k: SimpleNamespace(net_error_m3h=0, low_m3=m3, high_m3=m3) for k, m3 in volume_m3.items()
    }
    outlook = SimpleNamespace(
        estimate=SimpleNamespace(tanks=tanks),
        tank=lambda k: [*tanks.values()][k],
        net_m3h=lambda k, then: (100 * ("BH" in then[0]) - 150 * ("W" in then[0])) * k,
        has_burst=lambda k: False,
    )
    present = {"W": 0.0, "BH": 1.0}
    moment = Moment(0, present, volume_m3, frozenset(), frozenset(), outlook=outlook)
    assert Guard(loaded, RunLog()).review({"W": 1, "BH": 1}, moment, 0).settings == {
        "W": 0,
        "BH": 0,
    }
