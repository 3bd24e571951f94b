import re
from dataclasses import replace

import numpy as np
import pytest
from epanet import toolkit as en
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.export import scheduled_inp
from mpcd_models.hydraulics.network import Valve
from mpcd_models.hydraulics.reader import read_network
from mpcd_models.hydraulics.run import run_own_controls
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule
from networks import BYPASS, TOWN, day_problem, epanet_cost, write_town
from sites import hourly

RULES = """
[VALVES]
throttle works centre 100 TCV 5
[RULES]
RULE 1
IF TANK low LEVEL ABOVE 4
THEN VALVE throttle SETTING IS 900
ELSE VALVE throttle SETTING IS 2
RULE 2
IF SYSTEM CLOCKTIME >= 8 PM
THEN PUMP C STATUS IS CLOSED
"""
DISABLED = """
[CONTROLS]
LINK spur CLOSED AT TIME 1 DISABLED
LINK spur OPEN AT TIME 9 DISABLED
[RULES]
RULE 1
IF TANK low LEVEL ABOVE 4
THEN PIPE climb STATUS IS CLOSED
ELSE PIPE climb STATUS IS OPEN
DISABLED
"""
VARIANTS = {
    "plain": ((), ""),
    "constant power": ((("HEAD small", "POWER 8"),), ""),
    "speed pattern": ((("HEAD small", "HEAD small PATTERN slow"),), "[PATTERNS]\nslow 0.95 1 0"),
    "own price": ((), "[ENERGY]\nPump C Price 0.5\nPump C Pattern day"),
    "late start": ((), "[TIMES]\nPattern Start 7:00\nStart ClockTime 7 am"),
    "rules": ((), RULES),
    "bypass": ((), BYPASS),
    "disabled": ((), DISABLED),
}


def own_outcome(posed):
    return judge(posed, *run_own_controls(posed))


@pytest.mark.parametrize("variant", VARIANTS)
def test_own_controls_cost_what_epanet_reports(tmp_path, variant):
    path = write_town(tmp_path, *VARIANTS[variant][0], more=VARIANTS[variant][1])
    assert own_outcome(day_problem(path)).cost == pytest.approx(epanet_cost(path), abs=0.01)


@settings(max_examples=25)
@given(st.sampled_from(list(VARIANTS)), st.integers(0, 10_000))
def test_an_exported_schedule_costs_in_epanet_what_was_reported(tmp_path, variant, seed):
    posed = day_problem(write_town(tmp_path, *VARIANTS[variant][0], more=VARIANTS[variant][1]))
    random, links = np.random.default_rng(seed), posed.plant.links
    edges_s = np.r_[0, np.sort(random.choice(range(1, 1440), 20, replace=False)) * 60, 86400]
    values = random.choice([0, 1, 1], (21, len(links))).astype(float)
    values[:, 0] = random.choice([1, 0.97], 21)
    schedule = Schedule.from_steps(links, edges_s, values)
    (tmp_path / "out.inp").write_bytes(scheduled_inp(posed, schedule))
    reported = evaluate(posed, schedule).cost
    assert epanet_cost(tmp_path / "out.inp") == pytest.approx(reported, abs=0.01, rel=1e-4)


def test_an_export_closes_a_valve_that_a_full_tank_has_already_shut(tmp_path):
    more = """
        [JUNCTIONS]
        valley 10 6 afternoon
        [TANKS]
        well 30 4.9 0.5 5 12 0
        [PIPES]
        gate centre well 900 120 120
        outlet well valley 10 200 120
        [PATTERNS]
        afternoon 0 0 0 0 0 0 0 0 0 0 0 0 1 1 1 1 1 1 1 1 1 1 1 1
        [CONTROLS]
        LINK gate OPEN IF NODE well BELOW 2
        LINK gate CLOSED IF NODE well ABOVE 4.95
    """
    posed = day_problem(write_town(tmp_path, more=more))
    schedule = hourly(A=[1] * 24, B=[0] * 24, C=[1, 0] * 12, gate=[1] * 6 + [0] * 18)
    (tmp_path / "out.inp").write_bytes(scheduled_inp(posed, schedule))
    reported = evaluate(posed, schedule).cost
    assert epanet_cost(tmp_path / "out.inp") == pytest.approx(reported, abs=0.01)


def test_an_export_from_later_in_the_model_moves_the_time_controls_that_stay(tmp_path):
    more = """
        [VALVES]
        throttle works centre 300 TCV 5
        [CONTROLS]
        LINK throttle 9000 AT TIME 2
        LINK throttle OPEN AT TIME 9
    """
    posed = day_problem(write_town(tmp_path, ("800 300", "2500 150"), more=more))
    network = posed.hydraulics.network
    posed = replace(
        posed,
        hydraulics=replace(posed.hydraulics, offset_s=5 * 3600),
        prices=network.prices(5 * 3600, 86400),
        demand_m3h=network.demand_m3h(5 * 3600, 86400),
    )
    schedule = hourly(A=[1] * 24, B=[0] * 24, C=[1, 0] * 12)
    (tmp_path / "out.inp").write_bytes(scheduled_inp(posed, schedule))
    reported = evaluate(posed, schedule).cost
    assert epanet_cost(tmp_path / "out.inp") == pytest.approx(reported, abs=0.01)


@pytest.mark.parametrize(
    "units", ["CFS", "GPM", "MGD", "IMGD", "AFD", "LPM", "MLD", "CMH", "CMD", "CMS"]
)
def test_every_flow_unit_gives_the_same_plant(tmp_path, units):
    # The toolkit converts a model's flows and lengths, and a cylinder needs no curve.
    metric = write_town(tmp_path, ("0 cone\n", "0\n"))
    handle = en.createproject()
    en.open(handle, str(metric), str(tmp_path / "report"), "")
    en.setflowunits(handle, getattr(en, units))
    en.saveinpfile(handle, str(tmp_path / "other.inp"))
    en.deleteproject(handle)
    schedule = hourly(A=[1] * 24, B=[0] * 24, C=[1, 0] * 12)
    one, other = (evaluate(day_problem(p), schedule) for p in (metric, tmp_path / "other.inp"))
    assert other.trajectory.volume_m3[-1] == pytest.approx(one.trajectory.volume_m3[-1], rel=0.02)
    assert other.trajectory.flow_m3h[0] == pytest.approx(one.trajectory.flow_m3h[0], rel=0.02)
    lowest_m = [o.trajectory.service.pressure_m.min() for o in (one, other)]
    assert lowest_m[1] == pytest.approx(lowest_m[0], rel=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_accents_and_line_ends(encoding, line_end):
    network = read_network(TOWN.replace("hill", "Côté").replace("\n", line_end).encode(encoding))
    assert [tank.name for tank in network.tanks] == ["low", "Côté"]
    assert (network.tanks[1].min_m3, network.tanks[1].max_m3) == pytest.approx((24, 400))


@pytest.mark.parametrize("name", ["São_João", "Høyde", "Città", "Forêt", "Straße"])
def test_western_names_are_not_taken_for_another_code_page(name):
    assert read_network(TOWN.replace("hill", name).encode("cp1252")).tanks[1].name == name


@pytest.mark.parametrize(
    ("ids", "comments"), [("utf-8", "utf-8"), ("cp1252", "cp1252"), ("utf-8", "cp1252")]
)
def test_an_export_keeps_the_bytes_of_ids_and_comments(tmp_path, ids, comments):
    pump, comment = "Côte".encode(ids), ";Château d'eau\n".encode(comments)
    (path := tmp_path / "m.inp").write_bytes(comment + re.sub(rb"\bC\b", pump, TOWN.encode()))
    posed, schedule = day_problem(path), hourly(A=[1] * 24, B=[0] * 24, Côte=[1, 0] * 12)
    path.write_bytes(exported := scheduled_inp(posed, schedule))
    assert exported.startswith(comment) and b" LINK " + pump + b" OPEN AT TIME 2 " in exported
    assert epanet_cost(path) == pytest.approx(evaluate(posed, schedule).cost, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "main works centre",
            "main works nowhere",
            "line 19: EPANET says: Error 203: undefined node",
        ),
        ("rise 15", "rise abc", "line 8: EPANET says: Error 202"),
        ("foot 15", "foot 15\nworks 7", "line 8: EPANET says: Error 215"),
        ("[TITLE]", "\0", "not a text file"),
        (TOWN, "", "EPANET says: .*not enough nodes"),
        (
            TOWN[TOWN.index("[PUMPS]") :],
            "[CURVES]\ncone 0 0\ncone 4 9\n[PATTERNS]\nday 1",
            "no pump",
        ),
    ],
)
def test_a_broken_file_gets_epanets_message(old, new, words):
    with pytest.raises(InputError, match=words):
        read_network(TOWN.replace(old, new).encode())


def test_which_links_are_scheduled():
    more = """
        [PIPES]
        night works foot 900 100 120
        relief centre foot 900 100 120
        [CONTROLS]
        LINK night OPEN AT CLOCKTIME 1 AM
        LINK night CLOSED AT CLOCKTIME 5 AM
        LINK relief OPEN IF NODE centre ABOVE 40
        LINK relief CLOSED IF NODE centre BELOW 20
    """
    network = read_network((TOWN + BYPASS + more + RULES).encode())
    assert network.valves == (Valve("bypass", "A", False), Valve("night", None, True))
    assert (network.automatic, network.orphans) == (("relief", "throttle"), ())
    assert [zone.tanks for zone in network.zones] == [("low",), ("hill",)]


def test_disabled_controls_give_no_valve_to_schedule_and_stay_disabled(tmp_path):
    posed = day_problem(write_town(tmp_path, more=DISABLED))
    assert posed.plant.links == ("A", "B", "C")
    on_calendar = replace(posed, hydraulics=replace(posed.hydraulics, offset_s=0))
    assert own_outcome(on_calendar).cost == pytest.approx(own_outcome(posed).cost)


def test_rules_of_other_links_stay_in_force(tmp_path):
    posed = day_problem(write_town(tmp_path, more=RULES))
    run = evaluate(posed, hourly(A=[1] * 24, B=[1] * 24, C=[1] * 24)).trajectory
    assert set(run.service.automatic[:, 0, 1].tolist()) >= {2, 900}
    assert run.running[-1, 2]


def test_zone_demand_scales_the_model(tmp_path):
    posed = day_problem(write_town(tmp_path))
    wanted = Profile(np.array([0, 3600, 86400]), np.array([[50.0, 10], [20, 5]]))
    run = evaluate(replace(posed, demand_m3h=wanted), hourly(A=[0] * 24, B=[0] * 24, C=[0] * 24))
    drawn_m3 = -np.diff(run.trajectory.volume_at(np.array([0, 3600, 3 * 3600])), axis=0)
    assert drawn_m3 == pytest.approx(np.array([[50, 10], [40, 10]]), rel=1e-3)


@pytest.mark.parametrize("pump", ["HEAD small", "POWER 8"])
def test_a_weaker_pump_gives_less(tmp_path, pump):
    posed = day_problem(write_town(tmp_path, ("HEAD small", pump)))
    weak = replace(posed, hydraulics=replace(posed.hydraulics, pump_strength={"C": 0.9}))
    schedule = hourly(A=[1] * 24, B=[0] * 24, C=[1] + [0] * 23)
    full, less = (evaluate(p, schedule).trajectory.flow_m3h[0, 2] for p in (posed, weak))
    assert less / full == pytest.approx(0.9, abs=0.025)


def test_hydraulic_limits_are_named(tmp_path):
    changes = {("network", "min_pressure_at", "heights"): "31.5 m"}
    posed = day_problem(write_town(tmp_path), changes)
    broken = evaluate(posed, hourly(A=[1] * 24, B=[0.5] * 24, C=[0] * 24)).violations
    assert {(v.kind, v.subject) for v in broken} >= {
        ("tank_low", "hill"),
        ("pressure", "heights"),
        ("dead_head", "B"),
    }
