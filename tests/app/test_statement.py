"""`mpcd savings` against a plant whose true baseline is known, and what-if plans."""

import asyncio
import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from in_process import mpcd
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.table import DemandTable
from mpcd.control.worker import InProcess
from mpcd.report.templates import TEMPLATES
from mpcd.service.savings import month_so_far
from mpcd.service.status.latest import Latest
from mpcd.service.status.view import View
from mpcd.simulation.build import simulated_plant, with_mismatch
from mpcd.site.load import load_site
from mpcd.studies.baseline import under_level_control
from mpcd.studies.closed_loop import closed_loop
from mpcd.studies.savings.logged import Logged
from mpcd.studies.savings.meter_steps import metered_states
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.metrics import Metrics
from mpcd_models.profile import Profile
from networks import write_town
from operated import operate, unlike
from sites import MONDAY, SITE, TAGS, daily_demand, site, write_demand, write_site

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
POWER = "[opcua]", '[opcua]\npower.works = { node = "ns=2;s=kW", unit = "kW" }'


def operated(folder, mode, days):
    control = f'[control]\nmode = "{mode}"\nforecast = "ndf"\nsample = "5 min"\ngrid = "60 min"'
    loaded = site(folder, ("[control]", control), POWER, ('"Test"', '"<b>Test"'), text=SITE + TAGS)
    table = DemandTable.read(loaded, write_demand(folder, daily_demand(300), MONDAY - 7 * DAY))
    truth = loaded.problem(MONDAY, days * 86400, table.profile(MONDAY, days * 86400))
    return loaded, operate(loaded, unlike(truth, 3), table, 3).summary()


def stated(loaded, *flags):
    done = mpcd("savings", loaded.path, *flags, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def controlled(tmp_path_factory):
    return operated(tmp_path_factory.mktemp("controlled"), "control", 3)


def test_the_saving_is_near_the_true_one_and_its_range_covers_that(controlled, tmp_path):
    (loaded, true), page, sheet = controlled, tmp_path / "s.html", tmp_path / "s.csv"
    found = stated(loaded, "--month", "2026-01", "--report", page, "--csv", sheet)
    assert found["cost"] == pytest.approx(true["cost"], rel=0.01)
    assert found["saving"] == pytest.approx(true["saving"], abs=0.03 * true["cost"])
    assert 0 < found["saving_low"] < true["saving"] < found["saving_high"]
    assert (found["hours"], found["missed"]) == (72, None) and found["share_in_control"] > 0.99
    assert f"saving,{found['saving']}," in sheet.read_text()
    assert "lies between" in page.read_text() and "<b>Test" not in page.read_text()
    assert "less than level control" in mpcd("savings", loaded.path).stdout
    for month, words in (("2026-02", "it runs from 2026-01-05"), ("January", "write it like")):
        assert words in mpcd("savings", loaded.path, "--month", month).stderr


def test_a_shared_meters_steps_give_each_states_power_whatever_else_is_on_it(tmp_path):
    tag = "[opcua]", '[opcua]\nmeters.main = { node = "ns=2;s=Meter", unit = "kW" }'
    loaded = site(tmp_path, tag, text=SITE + '[meters.main]\nstations = ["works"]\n' + TAGS)
    random, true_kw = np.random.default_rng(0), [0, 30 * 1.1, 40 * 0.95, 69 * 1.02]
    states = random.integers(4, size=96).repeat(15)
    # Another load wanders, and switches now and then.
    other_kw = random.normal(0, 0.1, 1440).cumsum() + 25 * (np.arange(1440) // 100 % 2)
    with closing(Journal(loaded.journal_path)) as journal:
        for i, state in enumerate(states.tolist()):
            time, kw = MONDAY + timedelta(minutes=2 * i), true_kw[state] + other_kw[i]
            pumps = [
                Record(time, "pump", f"P{p}", {"setting": 1.0 * bool(state & p)}) for p in (1, 2)
            ]
            journal.add([*pumps, Record(time, "meter", "main", {"metered_kw": kw})])
    found = metered_states(Logged(loaded, MONDAY, MONDAY + 2 * DAY))
    ratios = {"+".join(sorted(pumps)): ratio for _, pumps, ratio, _ in found}
    assert ratios == pytest.approx({"P1": 1.1, "P2": 0.95, "P1+P2": 1.02}, abs=0.01)


def test_a_gap_in_the_journal_is_left_out(controlled, tmp_path):
    loaded, _ = controlled
    gap = [1000 * (MONDAY + hours * HOUR).timestamp() for hours in (30, 40)]
    with (
        closing(sqlite3.connect(loaded.journal_path)) as whole,
        closing(sqlite3.connect(tmp_path / "site.sqlite")) as cut,
    ):
        whole.backup(cut)
        cut.execute("DELETE FROM records WHERE time_ms > ? AND time_ms < ?", gap)
        cut.commit()
    found = stated(site(tmp_path, text=loaded.path.read_text()))
    assert found["hours"] == 62 and "06:00 to 2026-01-06 16:00" in found["left_out"][0]


def test_the_daemon_shows_the_month_so_far(controlled, monkeypatch):
    # At the lowest priority it would wait for all other tests.
    monkeypatch.setattr("os.setpriority", lambda *_: None)
    loaded, clock = controlled[0], SimulatedClock(MONDAY, MONDAY + DAY)
    records, latest, metrics = asyncio.run(month_so_far(loaded, clock)), Latest(), Metrics(True)
    latest.observe(records)
    metrics.observe(records)
    saving, view = (
        records[0].fields["saving"],
        View(loaded, latest, None, MONDAY, 0, True).as_json(),
    )
    page = TEMPLATES.get_template("status.html").render(
        view=view,
        charts={"levels": [], "pumps": [], "demand": []},
        events=[],
        console={"user": "", "closed": "It is read-only."},
        nonce="",
        time=datetime.fromisoformat,
    )
    assert metrics.registry.get_sample_value("mpcd_month_saving") == saving > 0
    assert f"<b>{saving:,.0f} EUR</b>" in page


def test_while_the_plc_had_the_pumps_nothing_was_saved_but_something_missed(tmp_path):
    loaded, _ = operated(tmp_path, "advisory", 2)
    found = stated(loaded)
    assert [found[key] for key in ("saving", "saving_high", "share_in_control")] == [0, 0, 0]
    assert abs(found["baseline_error_percent"]) < 4 and found["missed"]["saving_percent"] > 10


def test_a_site_with_a_model_has_a_statement_too(tmp_path):
    write_town(tmp_path)
    mpcd("init", tmp_path / "town.inp", "--out", tmp_path / "site.toml")
    loaded = load_site(tmp_path / "site.toml").with_control(mode="control", stagger=0)
    start, span_s = loaded.model_start, 86400
    truth = with_mismatch(
        loaded.problem(start, span_s, loaded.model_demand(start, span_s)), 1.05, 0.95
    )
    clock = SimulatedClock(start, start + DAY)
    with (
        closing(Journal(loaded.journal_path)) as journal,
        closing(simulated_plant(loaded, truth, clock)) as plant,
    ):
        Controller(loaded, plant, clock, journal, InProcess("milp"), lambda _: None).schedule()
        asyncio.run(clock.run(asyncio.Event()))
        true = closed_loop(loaded, "", "", plant, journal).summary()
    found = stated(loaded)
    assert found["saving_low"] < true["saving"] < found["saving_high"]
    assert found["cost"] == pytest.approx(true["cost"], rel=0.03)


@pytest.mark.parametrize("worn", ["P2", None])
def test_a_pump_that_wears_is_named_and_no_other(tmp_path, worn):
    """Two synthetic months under level control, whose flows fall as the tank rises."""
    loaded = site(tmp_path, ("[control]", '[control]\nsample = "5 min"'), POWER, text=SITE + TAGS)
    start, seconds, random = (
        MONDAY - 33 * DAY,
        np.arange(0, 60 * 86400, 300),
        np.random.default_rng(1),
    )
    demand = Profile(np.arange(60 * 24 + 1) * 3600, 1.45 * np.c_[daily_demand(60 * 24)])
    run = under_level_control(loaded.problem(start, 60 * 86400, demand)).trajectory
    on, m3h, kw = (
        Profile(run.edges_s, x).at(seconds) for x in (1.0 * run.running, run.flow_m3h, run.power_kw)
    )
    volume_m3 = run.volume_at(seconds)[:, 0]
    share = on[:, ["P1", "P2"].index(worn)] / on.sum(axis=1).clip(1) if worn else 0
    m3h = m3h[:, 0] * (1 - 0.08 * share * seconds / seconds[-1]) * (1.03 - volume_m3 / 30_000)
    m3h, kw = m3h * random.normal(1, 0.02, len(m3h)), kw[:, 0] * random.normal(1, 0.02, len(kw))
    with closing(Journal(loaded.journal_path)) as journal:
        journal.add(
            Record(start + timedelta(seconds=int(second)), *record)
            for i, second in enumerate(seconds)
            for record in [
                ("tank", "tower", {"volume_m3": float(volume_m3[i])}),
                ("station", "works", dict.fromkeys(("flow_m3h", "metered_m3h"), float(m3h[i]))),
                ("station_power", "works", {"power_kw": float(kw[i])}),
                *(("pump", f"P{p + 1}", {"setting": float(on[i, p])}) for p in (0, 1)),
            ]
        )
        journal.add([Record(start, "authority", "", {"in_control": True})])
    lines = {line["pump"]: line for line in stated(loaded)["pump_health"]}
    assert [pump for pump, line in lines.items() if line["worn"]] == [worn] * bool(worn)
    assert len(lines) == 2 and (
        not worn or (4 < lines[worn]["change_percent"] < 8 and lines[worn]["loss_per_year"] > 100)
    )


def running_site(folder):
    """With a daemon that has just seen 900 m3, which is 700 above the minimum."""
    path, now = write_site(folder), datetime.now(UTC)
    with closing(Journal(load_site(path).journal_path)) as journal:
        journal.add([Record(now, "tank", "tower", {"volume_m3": 900.0})])
        journal.add(Record(now, "pump", pump, {"setting": 0.0}) for pump in ("P1", "P2"))
    return path


@pytest.mark.parametrize(
    ("flags", "hours"),
    [
        (["--pump-out", "P2", "--for", "6 h"], None),
        (["--pump-out", "P1", "--pump-out", "P2"], 7),
        (["--extra-flow", "500 m3/h", "--for", "4 h"], 2),
        (["--extra-flow", "tower=500 m3/h", "--after", "5 h", "--for", "2 h"], None),
    ],
)
def test_what_if_says_whether_the_tanks_hold_and_writes_nothing(tmp_path, flags, hours):
    path = running_site(tmp_path)
    before = (tmp_path / "site.sqlite").read_bytes()
    done = mpcd("plan", path, *flags, "--iterations=1", "--json")
    result = json.loads(done.stdout)
    assert result["tanks"]["tower"]["start_m3"] == 900
    answer = result["what_if"]
    assert (answer["tanks_hold"], answer["hold_hours"]) == (
        not hours,
        pytest.approx(hours or 24, abs=0.05),
    )
    assert "--extra-flow" not in flags or answer["extra_cost"] > 20
    assert (tmp_path / "site.sqlite").read_bytes() == before


def test_what_if_names_what_it_cannot_use(tmp_path):
    path = write_site(tmp_path)
    text = " ".join(mpcd("plan", path, "--pump-out", "P1").stdout.split())
    assert "not from a running daemon's" in text and "The tanks hold for all 24 h" in text
    for flags, words in [
        (["--pump-out", "P3"], 'no pump or valve is called "P3"'),
        (["--extra-flow", "50"], "not a number with a unit"),
        (["--pump-out", "P1", "--after", "3 d"], "inside the plan"),
        (["--for", "1 h"], "go with --pump-out"),
    ]:
        assert words in mpcd("plan", path, *flags).stderr
    assert "no journal yet" in mpcd("savings", path).stderr
