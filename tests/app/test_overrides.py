"""Each kind of override changes what a simulated plant does, and ends by itself."""

import asyncio
import json
import os
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from audited_plant import FIELD, AuditedPlant
from drills import Drill
from in_process import mpcd
from level_loop import Loop
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.balance import history
from mpcd.control.demand.table import DemandTable
from mpcd.control.override_book import record_of, told
from mpcd.control.worker import InProcess
from mpcd.simulation.build import simulated_plant, with_overrides
from mpcd.site.load import load_site
from mpcd.site.overrides import Override
from mpcd.studies.baseline import under_level_control
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from mpcd_models.profile import Profile
from networks import write_town
from sites import MONDAY, SITE, daily_demand, site, write_demand, write_site

HOUR, HOURS = timedelta(hours=1), 9
START = MONDAY + 21 * HOUR
"""Power is cheap from an hour later, so the usual plan then pumps hard."""
TABLES = SITE.replace("[control]", '[control]\nsample = "3 min"').replace(
    "[stations.works]", '[sources.river]\n[stations.works]\nfrom = "river"'
)
MODEL = """
version = 1
[site]
name = "Town"
timezone = "UTC"
[control]
horizon = "24 h"
sample = "3 min"
time_limit = "20 s"
[network]
file = "town.inp"
[sources.river]
"""


def override(kind, name, amount="", hours=(1, 5), start=START):
    ends = (start + hour * HOUR for hour in hours)
    return Override(kind, (name,) if name else (), amount, *ends, "a test", "tester")


class Run:
    """The controller is told through the journal, half an hour after its start."""

    def __init__(self, folder, text, *overrides, withdrawn_after=None):
        write_town(folder)
        own = site(folder, text=text).with_control(mode="control", stagger=0)
        clock, span_s = SimulatedClock(START, START + HOURS * HOUR), HOURS * 3600
        self.journal = Journal()
        if own.network:
            demand = own.model_demand(START, span_s)
        else:
            path = write_demand(folder, daily_demand(192 + HOURS), MONDAY - 168 * HOUR)
            (table := DemandTable.read(own, path)).seed(self.journal, START)
            demand = table.profile(START, span_s)
        truth = own.problem(START, span_s, demand)
        truth = with_overrides(own.with_overrides(overrides), truth, has_draws=False)

        async def tell():
            self.journal.add(record_of(o, "made", "tester", clock.now()) for o in overrides)

        async def withdraw():
            self.journal.add(record_of(o, "withdrawn", "tester", clock.now()) for o in overrides)

        with closing(simulated_plant(own, truth, clock)) as plant:
            controller = Controller(own, plant, clock, self.journal, InProcess("milp"), list)
            clock.at(START + HOUR / 2, tell)
            if withdrawn_after:
                clock.at(START + withdrawn_after * HOUR, withdraw)
            controller.schedule()
            asyncio.run(clock.run(asyncio.Event()))
            self.schedule, self.run = plant.operation()
        self.plant, self.site = own.plant, controller.site

    def of(self, kind):
        return self.journal.read([kind], START, START + HOURS * HOUR)

    def minutes(self, hours):
        return np.arange(hours[0] * 3600 + 30, hours[1] * 3600, 60)

    def share_on(self, link, *hours):
        column = self.schedule.links.index(link)
        return (self.schedule.settings.at(self.minutes(hours))[:, column] > 0).mean()

    def fills(self, *hours):
        """Of the first tank."""
        volume_m3 = self.run.volume_at(self.minutes(hours))[:, 0]
        return (volume_m3 - self.plant.min_m3[0]) / self.plant.band_m3[0]

    def most(self, series, *hours):
        rates = Profile(self.run.edges_s, getattr(self.run, series))
        return rates.at(self.minutes(hours)).sum(axis=1).max()

    def pumped_m3(self, *hours):
        return Profile(self.run.edges_s, self.run.source_m3h).at(self.minutes(hours)).sum() / 60

    def learnt(self):
        steps = history(self.journal, START + HOURS * HOUR, START)
        return steps[steps["zone"] == self.plant.zone_names[0]]["demand_m3h"]

    def assert_calm(self):
        assert [r.name for r in self.of("alarm")] == []
        assert [r.fields["in_control"] for r in self.of("authority")][-1:] == [True]
        assert self.of("fallback") == []
        assert "the overrides have changed" in {r.fields["trigger"] for r in self.of("cycle")}


@pytest.fixture(scope="module", params=["tables", "model"])
def plant(request, tmp_path_factory):
    """The site's text, its first tank, its two main pumps, and its run with no override."""
    text, *names = (
        (TABLES, "tower", "P1", "P2") if request.param == "tables" else (MODEL, "low", "A", "B")
    )
    return text, *names, Run(tmp_path_factory.mktemp("usual"), text)


def test_pumps_that_are_out_stand_and_then_run_again(tmp_path, plant):
    text, _, first, second, usual = plant
    out = Run(tmp_path, text, *(override("pump_out", p, hours=(3, 6)) for p in (first, second)))
    assert usual.share_on(first, 3, 6) + usual.share_on(second, 3, 6) > 0.5
    assert out.share_on(first, 3, 6) == out.share_on(second, 3, 6) == 0
    assert out.share_on(first, 6, 9) + out.share_on(second, 6, 9) > 0.5
    out.assert_calm()


def test_a_pump_that_is_held_on_runs_in_the_dear_hour(tmp_path, plant):
    text, _, _, second, usual = plant
    held = Run(tmp_path, text, override("hold_on", second, hours=(0.5, 1)))
    assert (usual.share_on(second, 0.6, 1), held.share_on(second, 0.6, 1)) == (0, 1)
    assert held.share_on(second, 1, 9) < 1
    held.assert_calm()


def test_a_greatest_level_is_kept_and_then_let_go(tmp_path, plant):
    text, tank, _, _, usual = plant
    kept = Run(tmp_path, text, override("max_level", tank, "50%", (2, 7)))
    assert kept.fills(2, 7).max() <= 0.5 < usual.fills(2, 7).max()
    assert kept.fills(7, 9).max() > 0.5
    kept.assert_calm()


@pytest.mark.parametrize(("kind", "hours"), [("min_level", (5, 6)), ("level_by", (0.5, 5))])
def test_a_least_level_is_reached_in_time(tmp_path, plant, kind, hours):
    text, tank, _, _, usual = plant
    checked = (5, 6) if kind == "min_level" else (4.99, 5.01)
    percent = round(100 * usual.fills(*checked).min()) + 4
    kept = Run(tmp_path, text, override(kind, tank, f"{percent}%", hours))
    assert kept.fills(*checked).min() >= percent / 100
    kept.assert_calm()


@pytest.mark.parametrize(
    ("kind", "name", "series"), [("max_power", "", "power_kw"), ("max_flow", "river", "source_m3h")]
)
def test_a_cap_is_kept_and_then_let_go(tmp_path, plant, kind, name, series):
    text, _, _, _, usual = plant
    cap = round(0.7 * usual.most(series, 2, 7))
    amount = f"{cap} {'kW' if kind == 'max_power' else 'm3/h'}"
    capped = Run(tmp_path, text, override(kind, name, amount, (2, 7)))
    assert capped.most(series, 2, 7) <= cap < capped.most(series, 7, 9)
    capped.assert_calm()


def test_extra_demand_is_pumped_for_and_is_neither_a_burst_nor_learnt(tmp_path, plant):
    text, tank, _, _, usual = plant
    drawn = Run(tmp_path, text, override("extra_demand", tank, "450 m3", (2, 5)))
    assert drawn.pumped_m3(0, 9) > usual.pumped_m3(0, 9) + 50
    learnt, known = drawn.learnt(), usual.learnt()
    assert ((learnt.index - START) // HOUR).tolist() == [0, 1, 6, 7]
    assert learnt.tolist() == pytest.approx(known[learnt.index].tolist(), rel=0.1)
    drawn.assert_calm()


def test_with_a_cell_out_less_is_stored_and_demand_is_learnt_rightly(tmp_path, plant):
    text, tank, _, _, usual = plant
    halved = Run(tmp_path, text, override("cell_out", tank, "50%", (2, 6)))
    assert halved.pumped_m3(2, 6) < 0.85 * usual.pumped_m3(2, 6)
    assert 0 < halved.fills(0, 9).min() < halved.fills(0, 9).max() < 1
    learnt, known = halved.learnt(), usual.learnt()
    assert {3, 4} <= set((learnt.index - START) // HOUR)
    assert learnt.tolist() == pytest.approx(known[learnt.index].tolist(), rel=0.1)
    assert not halved.site.area_shares
    halved.assert_calm()


def test_an_override_that_is_withdrawn_ends_there(tmp_path):
    outs = (override("pump_out", pump, hours=(1, 8)) for pump in ("P1", "P2"))
    run = Run(tmp_path, TABLES, *outs, withdrawn_after=3)
    assert run.share_on("P1", 1, 3) == 0 < run.share_on("P1", 3, 4)


def test_a_pump_that_is_held_on_neither_overflows_its_tank_nor_chatters(tmp_path):
    run = Run(tmp_path, TABLES, *(override("hold_on", p, hours=(0.5, 9)) for p in ("P1", "P2")))
    assert 0.97 < run.fills(0, 9).max() <= 1
    starts = (np.diff(run.run.running.astype(int), axis=0) > 0).sum(axis=0)
    assert starts.max() <= 6


@pytest.mark.parametrize("tank", [0, 1], ids=["cylinder", "curve"])
def test_epanet_keeps_the_level_of_a_tank_that_loses_a_cell_and_balances_its_water(tmp_path, tank):
    write_town(tmp_path)
    own = site(tmp_path, text=MODEL)
    own = own.with_overrides([override("cell_out", own.plant.tank_names[tank], "40%", (1.25, 5))])
    problem = own.problem(START, HOURS * 3600, own.model_demand(START, HOURS * 3600))
    problem = with_overrides(own, problem, has_draws=False)
    run = under_level_control(problem).trajectory
    areas = problem.area_at(run.edges_s[:-1])[:, tank]
    assert set(areas) == {0.6, 1}
    stored_m3 = np.diff(run.volume_m3[:, tank]) * areas
    assert stored_m3 == pytest.approx(run.service.inflow_m3h[:, tank] * run.hours, abs=0.05)


@pytest.mark.parametrize("announced", [False, True])
def test_a_late_and_uneven_draw_stops_no_healthy_pump_once_it_is_announced(tmp_path, announced):
    """Over OPC UA, with noise and lag, and with no flow meter to say that the pump delivers."""
    no_meter = 'works = { node = "nsu=urn:test:plc;s=Flow", unit = "L/s", scale = 0.1 }', ""
    drill = Drill(tmp_path, 7, no_meter, start=MONDAY + 22 * HOUR, flaws=FIELD)
    truth, draw = drill.plant.problem, Profile.window(8400, 8400 + 7200, 150, 0)
    truth = replace(truth, demand_m3h=truth.demand_m3h.plus(draw))
    drill.plant = AuditedPlant(drill.site, truth, drill, FIELD)
    flushing = override("extra_demand", "tower", "300 m3", (2, 5), drill.start)
    with closing(Journal(drill.site.journal_path)) as journal:
        journal.add([record_of(flushing, "made", "tester", drill.start)] * announced)
    drill.run()
    assert bool(drill.raised()) != announced
    drill.assert_plant_was_kept()
    if announced:
        assert list(drill.learnt().values()) == pytest.approx([1] * len(drill.learnt()), abs=0.15)


def test_a_tank_that_is_changed_in_the_site_file_teaches_the_forecast_nothing(tmp_path):
    drill = Drill(tmp_path, 4, ('"380 m3"', '"1400 m3"'))

    def halve():
        text = drill.site.path.read_text().replace('"20 m"', '"14.142 m"')
        for old, new in ("200", "100"), ("1800", "900"), ("1400", "700"):
            text = text.replace(f'"{old} m3"', f'"{new} m3"')
        drill.site.path.write_text(text)
        os.kill(drill.daemon.pid, 1)

    drill.run({80: halve})
    assert [r.fields["changed"] for r in drill.of("site_file")] == ["", "tanks"]
    assert 1 not in drill.learnt() and max(drill.learnt().values()) < 2


def test_level_setpoints_keep_their_meaning_while_a_cell_is_out(tmp_path):
    loop = Loop(tmp_path, 8)
    cell = override("cell_out", "tower", "50%", (2, 5), MONDAY)
    loop.plant.live_through(
        with_overrides(loop.site.with_overrides([cell]), loop.plant.problem, True)
    )
    loop.journal.add([record_of(cell, "made", "tester", MONDAY)])
    loop.run()
    assert (loop.alarms(), {held for _, held in loop.spells()}) == ({}, {True})
    (low_m3,), (high_m3,) = loop.plant.extremes_m3()
    assert 200 < low_m3 < high_m3 < 1800
    asyncio.run(loop.controller.stop())
    assert loop.at_usual_levels


def test_a_replay_applies_those_of_the_site_file_and_of_the_journal(tmp_path):
    rows = '[[overrides]]\nkind = "pump_out"\napplies_to = "P1"\n'
    path = write_site(
        tmp_path, text=f"{TABLES}\n{rows}from = 2026-01-05T00:00:00\nuntil = 2026-01-05T02:00:00"
    )
    with closing(Journal(tmp_path / "site.sqlite")) as journal:
        cap = override("max_power", "", "45 kW", (2, 5), MONDAY)
        journal.add([record_of(cap, "made", "tester", MONDAY + HOUR)])
        journal.add(
            [record_of(replace(cap, made=MONDAY + HOUR), "withdrawn", "x", MONDAY + 4 * HOUR)]
        )
    demand = write_demand(tmp_path, daily_demand(174), MONDAY - 168 * HOUR)
    done = mpcd(
        "replay",
        path,
        "--demand",
        demand,
        "--start=2026-01-05T00:00",
        "--hours=6",
        "--csv",
        tmp_path / "r.csv",
    )
    assert (
        "all stations capped at 45 kW, from Mon 05 Jan 02:00 until Mon 05 Jan 04:00" in done.stdout
    )
    steps = np.genfromtxt(tmp_path / "r.csv", delimiter=",", names=True, encoding="utf-8-sig")
    assert done.returncode == 0 and not steps["mpcd_P1"][:2].any()
    assert steps["mpcd_energy_kWh"][2:4].max() <= 45 < steps["mpcd_energy_kWh"][4:].max()


def test_the_command_previews_makes_lists_and_withdraws(tmp_path):
    path = write_site(tmp_path)
    asked = "override", path, "--pump-out", "P2", "--for", "3 h", "--reason", "new <b>seal</b>"
    assert "The tanks hold" in mpcd(*asked, "--preview").stdout
    assert not (tmp_path / "site.sqlite").exists()
    done = json.loads(mpcd(*asked, "--json").stdout)
    (made,), effect = done["overrides"], done["effect"]
    assert (made["text"], effect["tanks_hold"]) == ("P2 out of service", True)
    assert effect["extra_cost"] >= -0.01 and effect["supply_hours"]["tower"] > 3
    (stored,) = told(load_site(path)).overrides
    assert stored.until - stored.begins == 3 * HOUR and stored.in_force(datetime.now(UTC))
    assert f"{made['id']}  P2 out of service" in mpcd("override", path, "--list").stdout
    assert mpcd("override", path, "--cancel", made["id"]).returncode == 0
    assert "No override" in mpcd("override", path, "--list").stdout
    assert mpcd("override", path, "--cancel", made["id"]).returncode == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--pump-out=P3|--for=1 h", 'no pump or valve is called "P3"'),
        ("--pump-out=P1", "give its end"),
        ("--pump-out=P1|--for=0 h", "must end after it begins"),
        ("--pump-out=P1|--for=1e30 d", "--for: must be from 0 to 366 days"),
        ("--pump-out=P1|--from=2020-01-01|--until=2020-01-02", "later than now"),
        ("--pump-out=P1|--for=1 h|--reason=", "give a reason"),
        ("--pump-out=P1|--for=1 h|--reason=\x1b[2J", "--reason: may have only printable"),
        ("--min-level=9 m|--for=1 h", "outside the limits of tower"),
        ("--min-level=70|--for=1 h", "not a number with a unit"),
        ("--max-level=1%|--for=1 h", "no room"),
        ("--cell-out=100%|--for=1 h", "from 5% to 90%"),
        ("--extra-demand=-5 m3|--for=1 h", "above 0"),
        ("--max-flow=5 L/s|--for=1 h", "no sources"),
        ("--list|--pump-out=P1", "give either"),
    ],
)
def test_the_command_names_what_is_wrong_and_records_nothing(tmp_path, flags, words):
    path = write_site(tmp_path)
    done = mpcd("override", path, "--reason=why", "--yes", *flags.split("|"))
    assert done.returncode == 2 and words in done.stderr
    assert told(load_site(path)).overrides == ()


def test_the_command_needs_the_right_to_write_beside_the_journal(tmp_path):
    path = write_site(tmp_path, text=SITE + '[journal]\npath = "absent/site.sqlite"')
    done = mpcd("override", path, "--pump-out=P1", "--for=1 h", "--reason=why")
    assert done.returncode == 2 and "needs the right to write there" in done.stderr


def test_the_site_file_names_the_row_at_fault(tmp_path):
    row = (
        '[[overrides]]\nkind = "min_level"\namount = "70%"\nfrom = 2026-01-05\nuntil = 2026-01-06\n'
    )
    with pytest.raises(InputError, match=r'overrides\[2\].applies_to: no tank is called "hill"'):
        site(tmp_path, text=SITE + row + row + 'applies_to = ["hill"]')


def test_one_whose_pump_has_left_the_site_raises_an_alarm_and_stops_nothing(tmp_path):
    run = Run(tmp_path, TABLES, override("pump_out", "P9"))
    first, *_, last = run.of("alarm")
    assert "is not followed: no pump or valve" in first.fields["text"]
    assert not last.fields["active"] and all(r.fields["ok"] for r in run.of("cycle"))


@given(st.lists(st.tuples(st.booleans(), st.integers(-2, 9), st.integers(1, 6)), max_size=5))
def test_a_pump_is_never_held_on_while_it_is_out(tmp_path_factory, windows):
    own = site(tmp_path_factory.mktemp("site")).with_overrides(
        override("pump_out" if out else "hold_on", "P1", hours=(at, at + lasting))
        for out, at, lasting in windows
    )
    holds = list(own.override_rules(START, HOURS * 3600).holds())
    for hour in range(HOURS):
        kinds = {out for out, at, lasting in windows if at <= hour < at + lasting}
        settings = {h.setting for h in holds if h.from_s <= hour * 3600 < h.until_s}
        assert settings == ({0} if True in kinds else {1} if kinds else set())


def test_the_extra_cost_grows_with_the_water_whatever_the_time_limit(tmp_path):
    peak = "price = 0.3", 'price = 0.3\npeaks = [{ name = "peak", price = 0.5 }]'
    path, demand = write_site(tmp_path, peak), write_demand(tmp_path, daily_demand(24))

    def extra(m3h, seconds):
        flags = "--extra-flow", f"{m3h} m3/h", "--for=6 h", "--time-limit", seconds, "--json"
        result = json.loads(mpcd("plan", path, "--demand", demand, *flags).stdout)
        assert result["planner"] != "level"
        return result["what_if"]["extra_cost"]

    costs = [extra(m3h, 0.01) for m3h in (1, 10, 50)]
    assert 0 < costs[0] < costs[1] < costs[2] == extra(50, 30)
    # A m3 takes about 0.27 kWh, at 0.1 to 0.3.
    assert 0.025 < costs[2] / 300 < 0.09
