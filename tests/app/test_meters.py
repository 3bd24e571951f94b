"""Measured power and the rest of the meter, judged by what the plant truly drew."""

import asyncio
import json
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from drills import Drill
from in_process import mpcd
from mpcd.control.billing_state import BillingState
from mpcd.control.demand.table import DemandTable
from mpcd.control.guard.peak_watch import PeakWatch
from mpcd.control.problem import build_problem
from mpcd.service.check import check
from mpcd.site.load import load_site
from mpcd_adapters.journal import Journal
from mpcd_models.billing.other_load import OtherLoad
from mpcd_models.correction import scaled, with_power
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import level_control
from mpcd_models.problem import Past
from mpcd_models.profile import Profile
from networks import day_problem, write_town
from operated import operate
from sites import MONDAY, SITE, TAGS, daily_demand, hourly, site, write_demand, write_site

HOUR = timedelta(hours=1)
METER = '[meters.main]\nstations = ["works"]\n'
BESIDE = f"""{METER}other_load = {{ file = "m.csv", column = "works" }}
generation = {{ file = "m.csv", column = "sun" }}
"""
METER_TAG = "[opcua]", '[opcua]\nmeters.main = { node = "ns=2;s=Meter", unit = "kW" }'
POWER_TAG = "[opcua]", '[opcua]\npower.works = { node = "ns=2;s=kW", unit = "kW" }'
PEAK = "price = 0.3", 'price = 0.3\npeaks = [{ name = "demand", price = 20 }]'
EXPORT = "price = 0.3", "price = 0.3\nexport_price = 0.02"
CONTROL = "[control]", '[control]\nmode = "control"\nforecast = "ndf"\niterations = 1'
COARSE = "[control]", '[control]\nsample = "5 min"'


def write_beside(folder, works_kw, sun_kw, start=MONDAY):
    rows = (
        f"{start + i * HOUR},{a},{b}" for i, (a, b) in enumerate(zip(works_kw, sun_kw, strict=True))
    )
    (folder / "m.csv").write_text("\n".join(["time,works [kW],sun [kWh]", *rows]))


def test_the_bill_is_on_the_net_power(tmp_path):
    write_beside(tmp_path, [10, 10, 10, 10], [0, 30, 100, 100])
    loaded = site(
        tmp_path,
        EXPORT,
        PEAK,
        ("price = 0.3", "price = 0.3\ncarbon = { intensity = 1000 }"),
        text=SITE + BESIDE,
    )
    posed = loaded.problem(MONDAY, 4 * 3600, Profile.constant(100))
    outcome = evaluate(posed, hourly(P1=[1, 1, 1, 0], P2=[0] * 4))
    lines = {charge.item: (charge.quantity, charge.cost) for charge in outcome.bill}
    # Net: 40, 10, -60 and -90 kW.
    assert lines["export"] == pytest.approx((150, -3))
    assert lines["own generation"] == pytest.approx((50, -5))
    assert lines["demand"][0] == pytest.approx(40)
    assert outcome.cost == pytest.approx(50 * 0.1 - 3 + lines["demand"][1])


def test_plans_and_replays_pump_on_the_sun(tmp_path, plans_in_process):
    sun = ([0] * 10 + [90] * 6 + [0] * 8) * 9
    write_beside(tmp_path, [10] * len(sun), sun)
    demand = write_demand(tmp_path, daily_demand(len(sun)))
    flags = "--demand", demand, "--start", "2026-01-12T00:00", "--hours", 24, "--json"
    path = write_site(tmp_path, EXPORT, CONTROL, COARSE, text=SITE + BESIDE)
    for command in ("plan", "replay"):
        result = json.loads(mpcd(command, path, *flags).stdout)
        own = {line["item"]: line["quantity"] for line in result["bill"]}
        assert result["violations"] == [] and own["own generation"] > 0.5 * result["kwh"]
        assert result["saving"] > 20


@pytest.mark.parametrize(
    ("edit", "more", "message"),
    [
        (("price = 0.3", 'price = 0.3\nexport_price = "spot"'), "", "has no spot"),
        (("price = 0.3", 'price = 0.3\nexport_price = "much"'), "", 'a price per kWh, or "spot"'),
        (EXPORT, METER + "generation = {}", "meters.main.generation: give one of"),
        (EXPORT, METER + 'other_load = { node = "ns=2;s=W" }', "other_load.node: needs a server"),
        (METER_TAG, TAGS, 'no meter is called "main"'),
    ],
)
def test_a_wrong_key_is_named(tmp_path, edit, more, message):
    with pytest.raises(InputError, match=message):
        site(tmp_path, edit, text=SITE + more)


def operated(folder, hours, *edits, other_kw=None, power=1.0, events=lambda *_: None):
    """The site, and what its plant truly did. `other_kw` is unknown to the site."""
    loaded = site(folder, CONTROL, *edits, text=SITE + METER + TAGS)
    table = DemandTable.read(loaded, write_demand(folder, daily_demand(200), MONDAY - 168 * HOUR))
    truth = loaded.problem(MONDAY, hours * 3600, table.profile(MONDAY, hours * 3600))
    truth = replace(truth, plant=scaled(truth.plant, lambda *_: (1, power)))
    if other_kw:
        other = OtherLoad(other_kw, Profile.constant(0))
        truth = replace(truth, meters=(replace(truth.meters[0], other=other),))
    return loaded, operate(loaded, truth, table, 0, events)


def paid_kw(loaded, now):
    with closing(Journal(loaded.journal_path)) as journal:
        problem = build_problem(load_site(loaded.path), journal, now, 86400).problem
        state = BillingState(loaded, journal, now)
        state.settle(now)
        problem = state.carried_into(replace(problem, past=Past(frozenset())))
    return problem.meters[0].peaks[0].free_kw, problem


def true_peak_kw(result):
    return next(charge.quantity for charge in result.outcome.bill if charge.kind == "peak")


@pytest.mark.parametrize("tag", [POWER_TAG, METER_TAG], ids=["station", "meter"])
def test_measured_power_sets_the_peak_paid_and_corrects_the_model(tmp_path, tag):
    other_kw = Profile.constant(25) if tag is METER_TAG else None
    loaded, result = operated(tmp_path, 12, PEAK, tag, COARSE, other_kw=other_kw, power=1.2)
    kw, problem = paid_kw(loaded, MONDAY + 12 * HOUR)
    assert kw == pytest.approx(true_peak_kw(result), rel=0.03)
    planned_kw = problem.plant.stations[0].state_of({"P1"}).power_kw
    assert planned_kw == pytest.approx(36, rel=0.02) if tag is POWER_TAG else 30.5 < planned_kw < 37
    if other_kw:
        assert problem.meters[0].other.net_kw.values[0, 0] == pytest.approx(25, abs=6)


def test_the_guard_sheds_a_pump_before_other_load_sets_a_peak(tmp_path, monkeypatch):
    surge = Profile(np.array([0, 3 * 3600 + 120, 3 * 3600 + 2400, 9 * 3600]), np.c_[[10.0, 35, 10]])
    peaks_kw = []
    for name in ("guarded", "not"):
        (folder := tmp_path / name).mkdir()
        loaded, result = operated(folder, 4, PEAK, METER_TAG, other_kw=surge)
        peaks_kw.append(true_peak_kw(result))
        with closing(Journal(loaded.journal_path)) as journal:
            rules = {r.fields["rule"] for r in journal.read(["guard"], MONDAY, MONDAY + 5 * HOUR)}
        assert ("peak" in rules, result.outcome.violations) == (name == "guarded", ())
        monkeypatch.setattr(PeakWatch, "caps", lambda *_: ())
    assert peaks_kw[0] < peaks_kw[1] - 10


@pytest.mark.parametrize("shown", [lambda kw: 1000 * kw, lambda kw: 41.0], ids=["in W", "frozen"])
def test_a_wrong_meter_empties_no_tank(tmp_path, shown):
    low = 'diameter = "20 m"', 'diameter = "20 m"\ninitial_volume = "400 m3"'

    def events(clock, plant):
        async def fail():
            plant.meters["main"] = shown

        clock.at(MONDAY + HOUR, fail)

    _, result = operated(
        tmp_path, 10, PEAK, METER_TAG, low, COARSE, other_kw=Profile.constant(10), events=events
    )
    assert result.outcome.trajectory.volume_m3.min() >= 200 and result.facts["hand_backs"] == 0


@pytest.mark.parametrize("form", ['unit = "kW"', 'unit = "Wh", totaliser = true'])
def test_a_meter_is_read_over_opc_ua(tmp_path, form):
    tag = "[opcua]", f'[opcua]\nmeters.main = {{ node = "ns=2;s=Meter", {form} }}'
    drill = Drill(tmp_path, 1, tag, more=METER)
    other = OtherLoad(Profile.constant(17), Profile.constant(0))
    meters = (replace(drill.plant.problem.meters[0], other=other),)
    drill.plant.problem = replace(drill.plant.problem, meters=meters)
    checked = []
    drill.run({5: lambda: asyncio.to_thread(lambda: checked.extend(check(drill.site)))})
    with closing(Journal(drill.site.journal_path)) as journal:
        seen = journal.read(["meter"], drill.start, drill.start + 2 * HOUR)
    assert np.median(
        [r.fields["other_kw"] for r in seen if "metered_kw" in r.fields]
    ) == pytest.approx(17, abs=1)
    assert [finding.ok for finding in checked if finding.subject == "opcua.meters.main"] == [True]


def test_a_models_power_is_corrected_and_its_flow_is_not(tmp_path):
    posed = day_problem(write_town(tmp_path))
    schedule = level_control.plan(posed).schedule
    usual, corrected = (
        evaluate(with_power(posed, r), schedule).trajectory for r in ({}, {"A": 1.1})
    )
    assert corrected.power_kw == pytest.approx(usual.power_kw * [1.1, 1, 1])
    assert corrected.volume_m3 == pytest.approx(usual.volume_m3) and usual.power_kw[:, 0].any()
