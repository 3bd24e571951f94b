"""What an EPANET model can ask for beside plain demand and pumps, judged by EPANET itself."""

import csv
import json
import os
import re
import warnings
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from epanet import toolkit as en

from in_process import mpcd
from mpcd.control.guard.moment import Moment
from mpcd.control.guard.review import Guard
from mpcd.control.guard.run_log import RunLog
from mpcd.site.load import load_site
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.hydraulics.export import scheduled_inp
from mpcd_models.hydraulics.reader import read_network
from mpcd_models.hydraulics.run import run_own_controls
from mpcd_models.planners import planner
from mpcd_models.schedule import Schedule
from networks import ample, day_problem
from sites import write_site

pytestmark = pytest.mark.usefixtures("plans_in_process")

H = 3600
VILLAGE = """[JUNCTIONS]
outlet 2
village 35 15 day
[RESERVOIRS]
spring 2
[TANKS]
tower 45 6 0.4 8 13 0
[PIPES]
rising outlet tower 300 250 125
falling tower village 300 250 125
[PUMPS]
lift spring outlet HEAD duty
[CURVES]
duty 50 58
[PATTERNS]
day 0.4 0.4 0.4 0.4 0.6 0.9 1.5 1.7 1.4 1.1 1.0 1.0
day 1.1 1.0 1.0 1.0 1.2 1.5 1.6 1.3 1.1 0.9 0.6 0.5
tariff 1 1 1 1 1 1 3 3 3 3 3 3 3 3 3 3 3 3 3 3 3 3 1 1
[CONTROLS]
LINK lift OPEN IF NODE tower BELOW 6.2
LINK lift CLOSED IF NODE tower ABOVE 7.4
[ENERGY]
Global Price 0.1
Global Pattern tariff
[TIMES]
Duration 24
Hydraulic Timestep 0:20
[OPTIONS]
Units LPS
"""
START, STOP = (line + "\n" for line in VILLAGE.splitlines() if line.startswith("LINK"))
DRIVEN = "[OPTIONS]\nDemand Model PDA\nMinimum Pressure 3\nRequired Pressure {}\n"
SIDE_TANK = """[JUNCTIONS]
farm 20 4
[TANKS]
pond 48 2 0.2 4.6 7 0 * YES
[PIPES]
branch outlet pond 500 150 125
drain pond farm 200 150 125
"""
BOOSTER = """[JUNCTIONS]
school 50 6 lessons
[PUMPS]
boost village school HEAD small
[CURVES]
small 10 30
[PATTERNS]
lessons 0 0 0 1 1 0
"""
SEARCH = "--iterations=5", "--time-limit=600"
SELDOM_SAMPLED = """version = 1
site = { name = "Village", timezone = "UTC" }
control = { horizon = "24 h", sample = "5 min" }
network = { file = "village.inp" }
"""


def village(folder, *edits, more=""):
    text = VILLAGE + more + "[END]\n"
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    (path := folder / "village.inp").write_text(text)
    return path


def in_epanet(path, events=None):
    """A run of the file; with `events`, those take the place of its controls."""
    handle, seen = en.createproject(), SimpleNamespace(withheld=0, spilt=0, drawn=0, speeds=set())
    with warnings.catch_warnings(action="ignore"):
        en.open(handle, str(path), os.devnull, "")
        for control in range(en.getcount(handle, en.CONTROLCOUNT), 0, -1) if events else ():
            en.deletecontrol(handle, control)
        for second, link, setting in events or ():
            en.addcontrol(handle, en.TIMER, en.getlinkindex(handle, link), setting, 0, second)
        nodes = range(1, en.getcount(handle, en.NODECOUNT) + 1)
        spilling = [n for n in nodes if en.getnodevalue(handle, n, en.CANOVERFLOW)]
        lift, tower = en.getlinkindex(handle, "lift"), en.getnodeindex(handle, "tower")

        def at(node, what):
            return en.getnodevalue(handle, node, what)

        en.openH(handle)
        en.initH(handle, 0)
        step_s = 1
        while step_s:
            en.runH(handle)
            full = [n for n in spilling if at(n, en.PRESSURE) > at(n, en.MAXLEVEL) - 1e-4]
            spilt = sum(max(at(n, en.DEMAND), 0) for n in full)
            withheld = sum(at(n, en.DEMANDDEFICIT) for n in nodes)
            drawn = at(en.getnodeindex(handle, "village"), en.DEMAND)
            seen.speeds |= {round(en.getlinkvalue(handle, lift, en.SETTING), 6)} - {0}
            seen.level_m, step_s = at(tower, en.PRESSURE), en.nextH(handle)
            seen.withheld += withheld * step_s / 1000
            seen.spilt += spilt * step_s / 1000
            seen.drawn += drawn * step_s / 1000
    en.deleteproject(handle)
    return seen


def operated(command, path, *flags):
    """The command's result, and its switches."""
    out = path.with_suffix(".csv")
    if command == "replay":
        path, flags = (
            write_site(path.parent, text=SELDOM_SAMPLED),
            ("--hours=24", *flags),
        )
    done = mpcd(command, path, *SEARCH, *flags, "--events", out, "--json")
    with out.open() as file:
        rows = [(int(r["seconds"]), r["link"], float(r["setting"])) for r in csv.DictReader(file)]
    return json.loads(done.stdout), rows


def lifting(*switches):
    settings = {hour * H: {"lift": setting} for hour, setting in switches}
    return Schedule.from_switches(["lift"], settings, 24 * H)


def messages(problem, schedule, kind):
    return [v.message for v in evaluate(problem, schedule).violations if v.kind == kind]


@pytest.mark.parametrize("command", ["plan", "replay"])
@pytest.mark.parametrize("required_m", [15, 16.6, 22], ids=["met", "nearly met", "never met"])
def test_no_more_demand_is_withheld_than_under_own_controls(tmp_path, command, required_m):
    path = village(tmp_path, more=DRIVEN.format(required_m))
    result, events = operated(command, path)
    assert in_epanet(path, events).withheld <= 1.005 * in_epanet(path).withheld + 0.1
    assert result["violations"] == []


def test_withheld_demand_is_named_with_its_volume(tmp_path):
    path = village(tmp_path, more=DRIVEN.format(22))
    schedule = lifting((0, 0), (8, 1), (15, 0))
    ours, own = in_epanet(path, list(schedule.events())).withheld, in_epanet(path).withheld
    assert messages(day_problem(path), schedule, "delivery") == [
        f"{ours:.1f} m3 of demand are not delivered, against {own:.1f} m3 under own controls"
    ]


@pytest.mark.parametrize(
    ("options", "metres"), [("Units GPM", 14.07), ("Pressure KPA", 2.04), ("", 20)]
)
def test_the_required_pressure_is_read_in_the_files_unit(tmp_path, options, metres):
    path = village(tmp_path, more=f"{DRIVEN.format(20)}{options}\n")
    assert read_network(path.read_bytes()).demand_pressures_m[1] == pytest.approx(metres, abs=0.01)


@pytest.mark.parametrize("command", ["plan", "replay"])
@pytest.mark.parametrize(
    "edits",
    [[], [("pond 48 2 ", "pond 48 4.6 ")], [("pond 48 2 0.2 4.6", "pond 48 2 0.2 3")]],
    ids=["never full", "starts full", "own controls spill"],
)
def test_no_more_is_spilt_than_under_own_controls(tmp_path, command, edits):
    path = village(tmp_path, *edits, more=SIDE_TANK)
    result, events = operated(command, path, *["--end=own"] * (command == "plan"))
    assert in_epanet(path, events).spilt <= 1.005 * in_epanet(path).spilt + 0.1
    assert result["violations"] == []


def test_a_spill_is_named_with_its_volume(tmp_path):
    path, schedule = village(tmp_path, more=SIDE_TANK), lifting((0, 1), (20, 0))
    spilt = in_epanet(path, list(schedule.events())).spilt
    assert messages(day_problem(path), schedule, "overflow") == [
        f"{spilt:,.1f} m3 are spilt, against 0.0 m3 under own controls"
    ]


@pytest.mark.parametrize(("overflow", "setting"), [("YES", 0), ("NO", 1)])
def test_the_guard_stops_a_pump_before_any_of_its_tanks_spills(tmp_path, overflow, setting):
    site = load_site(village(tmp_path, ("* YES", f"* {overflow}"), more=SIDE_TANK))
    volume_m3 = {"tower": 700.0, "pond": site.plant.max_m3[1] - 0.1}
    moment = Moment(0.0, {"lift": 1.0}, volume_m3, frozenset())
    assert Guard(site, RunLog()).review({"lift": 1.0}, moment, 0).settings == {"lift": setting}


RULE = "[RULES]\nRULE 1\nIF TANK tower LEVEL BELOW 6.2\nTHEN PUMP lift SETTING IS 0.9\n"
PATTERN = ("HEAD duty", "HEAD duty PATTERN rota"), (START + STOP, "")
AT_ONE_SPEED = {
    "keyword": (0.9, [("HEAD duty", "HEAD duty SPEED 0.9"), (START, "")], ""),
    "status": (0.9, [(START, "")], "[STATUS]\nlift 0.9\n"),
    "control": (0.9, [("lift OPEN", "lift 0.9")], ""),
    "the later of two controls": (0.9, [(START, START + START.replace("OPEN", "0.9"))], ""),
    "rule": (0.9, [(START, "")], RULE),
    "pattern": (0.9, PATTERN, "[PATTERNS]\nrota 0.9 0\n"),
    "faster than its curve": (1.15, [("lift OPEN", "lift 1.15")], ""),
    "opened by status": (1, [("HEAD duty", "HEAD duty SPEED 0.9")], ""),
}


@pytest.mark.parametrize("case", AT_ONE_SPEED)
def test_a_pump_is_planned_at_the_speed_that_its_model_runs_it_at(tmp_path, case):
    speed, edits, more = AT_ONE_SPEED[case]
    path, out = village(tmp_path, *edits, more=more), tmp_path / "out.inp"
    result, events = operated("plan", path, "--end=own", "--export-inp", out)
    exported = in_epanet(out)
    assert {setting for *_, setting in events} - {0} == exported.speeds == {speed}
    end_m3 = np.pi * 13**2 / 4 * exported.level_m
    assert result["tanks"]["tower"]["end_m3"] == pytest.approx(end_m3, abs=0.2)


@pytest.mark.parametrize("speed", [0.9, 1.15])
def test_a_fixed_speed_holds_in_closed_loop(tmp_path, speed):
    path = village(tmp_path, ("lift OPEN", f"lift {speed}"), ("tower 45 6 ", "tower 45 2 "))
    result, events = operated("replay", path, "--hours=2")
    assert {setting for *_, setting in events} - {0} == {speed}
    assert result["hand_backs"] == 0


def test_a_status_that_says_on_means_the_fixed_speed(tmp_path):
    problem = day_problem(village(tmp_path, ("lift OPEN", "lift 0.9")))
    on, given = (evaluate(problem, lifting((0, s), (2, 0))) for s in (1, 0.9))
    assert on.kwh == given.kwh > evaluate(problem, lifting((0, 0.89), (2, 0))).kwh


def test_own_controls_repeat_where_a_pump_begins_at_another_speed(tmp_path):
    problem = day_problem(village(tmp_path, ("lift OPEN", "lift 0.9"), ("45 6 ", "45 6.5 ")))
    schedule, own = run_own_controls(problem)
    assert evaluate(problem, schedule).trajectory.volume_m3[-1] == pytest.approx(
        own.volume_m3[-1], abs=0.1
    )


def test_a_pump_with_several_speeds_stays_between_them(tmp_path):
    path = village(tmp_path, *PATTERN, more="[PATTERNS]\nrota 0.88 0.95 0 0\n")
    result, events = operated("plan", path, "--iterations=40")
    assert all(0.88 - 1e-9 <= setting <= 0.95 for *_, setting in events if setting)
    assert result["saving"] > 0


def test_without_a_speed_tag_it_runs_at_its_fastest_and_may_still_be_controlled(tmp_path):
    path = village(tmp_path, *PATTERN, more="[PATTERNS]\nrota 0.88 0.95 0 0\n")
    assert mpcd("init", path, cwd=tmp_path).returncode == 0
    text = (tmp_path / "site.toml").read_text().replace('"advisory"', '"control"', 1)
    (tmp_path / "site.toml").write_text(re.sub(r", speed = \{.*?\}", "", text))
    site = load_site(tmp_path / "site.toml")
    assert site.control.mode == "control" and not site.opcua.speeds
    assert [(s.min_speed, s.full_speed) for s in site.plant.stations] == [(1, 0.95)]


@pytest.mark.parametrize("more", ["", "[PIPES]\nbypass village school 10 100 125 0 CV\n"])
def test_an_idle_booster_runs_on_and_control_is_kept(tmp_path, more):
    result, events = operated("replay", village(tmp_path, more=BOOSTER + more), "--hours=8")
    assert [event for event in events if event[1] == "boost"] == [(0, "boost", 1)]
    assert (result["hand_backs"], result["failed_cycles"], result["violations"]) == (0, 0, [])


def test_a_booster_keeps_its_own_hours_from_any_start(tmp_path):
    hours = "LINK boost OPEN AT CLOCKTIME 2 AM\nLINK boost CLOSED AT CLOCKTIME 11:30 PM\n"
    more = f"{BOOSTER}[STATUS]\nboost CLOSED\n[CONTROLS]\n{hours}"
    site = load_site(village(tmp_path, more=more)).with_control(iterations=3)
    start = site.model_start + timedelta(hours=12)
    problem = site.problem(start, 24 * H, site.model_demand(start, 24 * H))
    schedule = planner("milp")(problem, ample).schedule
    idle_s = [0, H, 11 * H + 1700, 14 * H, 19 * H]
    assert [schedule.at(second)["boost"] for second in idle_s] == [1] * len(idle_s)


def test_a_pump_that_feeds_a_tank_through_another_is_no_booster(tmp_path):
    edits = (
        ("outlet 2", "outlet 2\nsump 2"),
        ("lift spring", "first spring sump HEAD duty\nlift sump"),
    )
    path = village(tmp_path, *edits, more=BOOSTER)
    assert [p.name for p in read_network(path.read_bytes()).pumps if p.boosts] == ["boost"]


@pytest.mark.parametrize("full_m3", [90, 24000])
def test_a_volume_curve_with_swapped_columns_is_named(tmp_path, full_m3):
    curve = f"[CURVES]\nshape 0 0\nshape {full_m3} 8\n"
    path = village(tmp_path, ("8 13 0", "8 13 0 shape"), more=curve)
    with pytest.raises(InputError, match=r"curve shape gives tank tower .* columns seem swapped"):
        load_site(path)


@pytest.mark.parametrize("minutes", [20, 50, 367])
def test_a_start_inside_a_pattern_step_draws_the_demand_on_time(tmp_path, minutes):
    site = load_site(village(tmp_path, ("Timestep 0:20", "Timestep 1:00")))
    start, span_s = site.model_start + timedelta(minutes=minutes), 7 * H
    problem = site.problem(start, span_s, demand := site.model_demand(start, span_s))
    drawn_m3 = np.diff(demand.edges_s) @ demand.values[:, 0] / H
    run = evaluate(problem, idle := lifting((0, 0))).trajectory
    assert run.volume_m3[0, 0] - run.volume_m3[-1, 0] == pytest.approx(drawn_m3, rel=1e-4)
    for schedule in idle, lifting((0, 0), (3, 1), (5, 0)):
        (out := tmp_path / "out.inp").write_bytes(scheduled_inp(problem, schedule))
        assert in_epanet(out).drawn == pytest.approx(drawn_m3, rel=1e-4)


@pytest.mark.parametrize(
    "edits",
    [[], [("[END]", DRIVEN.format(5) + "[END]")]],
    ids=["plain", "pressure-driven"],
)
def test_a_node_without_supply_is_named_with_the_time(tmp_path, edits):
    problem = day_problem(village(tmp_path, *edits))
    problem = replace(
        problem, hydraulics=replace(problem.hydraulics, min_pressure_m={"village": 5})
    )
    outcome = evaluate(problem, lifting((0, 0)))
    run = outcome.trajectory
    hour = run.edges_s[np.argmax(run.volume_m3[:, 0] < problem.plant.min_m3[0] + 1e-3)] / H
    said = [v.message for v in outcome.violations if v.subject == "village"]
    assert said == [f"node village loses supply at hour {hour:.4g}"]


def test_so_is_one_that_the_own_controls_leave_without_supply_too(tmp_path):
    done = mpcd("plan", village(tmp_path, ("duty 50 58", "duty 2 58")), *SEARCH)
    assert re.search(r"node village loses supply \(from day 1 1\d:", done.stdout)
    assert "pressure" not in done.stdout


def test_an_emitter_has_its_pressure_watched(tmp_path):
    more = "[JUNCTIONS]\nlawn 30\n[PIPES]\nhose village lawn 50 80 125\n[EMITTERS]\nlawn 0.2\n"
    assert "lawn" in day_problem(village(tmp_path, more=more)).hydraulics.min_pressure_m


def test_a_node_that_own_controls_cut_off_is_not_cut_off_for_longer(tmp_path):
    path = village(
        tmp_path, (START + STOP, "LINK lift CLOSED AT TIME 0\nLINK lift OPEN AT TIME 15\n")
    )
    assert messages(day_problem(path), lifting((0, 0), (20, 1)), "delivery")
    assert not messages(day_problem(path), lifting((0, 0), (15, 1)), "delivery")
