"""The closed loop on a plant that is another EPANET file than the controller's model."""

import csv
import json
import re
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from in_process import mpcd
from mpcd.control.worker import InProcess
from mpcd.site.load import load_site
from mpcd.studies.options import Study
from mpcd.studies.replay.prepare import prepare
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from mpcd_models.problem import Plan
from mpcd_models.schedule import Schedule
from networks import TOWN, epanet_cost, write_town
from sites import write_site

EXAMPLES = Path(__file__).parents[2] / "examples"
SITE = """
version = 1
[site]
name = "Town"
timezone = "UTC"
[control]
horizon = "24 h"
time_limit = "60 s"
iterations = 10
sample = "5 min"
max_starts = 4
min_run = "15 min"
min_rest = "15 min"
[network]
file = "town.inp"
[tanks.low]
min_level = "1.2 m"
[tanks.hill]
min_level = "0.9 m"
"""
OWN_CONTROLS = TOWN[TOWN.index("LINK A OPEN") : TOWN.index("[ENERGY]")]
# Weaker pumps, rougher mains and more demand than the model has, at other hours too.
WORN = (
    ("big 35 40", "big 32 40"),
    ("small 20 38", "small 18.5 38"),
    ("800 300 120", "800 300 95"),
    ("heights 50 8 day", "heights 50 9 day"),
    ("day 0.5 0.4 0.4 0.4 0.5 0.8 1.3 1.6", "day 0.6 0.4 0.3 0.5 0.7 1.1 1.5 1.5"),
)


pytestmark = pytest.mark.usefixtures("plans_in_process")


def town(folder, *site_edits, model=(), plant=WORN, more=""):
    write_town(folder, *model, more=more)
    true = write_town(folder, *model, *plant, more=more, name="plant.inp")
    return write_site(folder, *site_edits, text=SITE), true


def replayed(path, plant, hours, planner=None, **control):
    replay = prepare(load_site(path).with_control(**control), Study(plant=plant, hours=hours))
    with closing(Journal()) as journal:
        result = replay.run(planner or InProcess("milp"), journal, lambda _: None)
        since, until = replay.start.replace(year=2000), replay.start.replace(year=2100)
        return result, journal.read(["guard", "fallback", "planned_tank", "cycle"], since, until)


def test_the_loop_saves_on_a_worn_plant_and_its_events_repeat_in_epanet(tmp_path):
    path, plant = town(tmp_path, plant=(*WORN, ("Duration 24", "Duration 48")))
    done = mpcd("replay", path, "--plant", plant, "--events", tmp_path / "e.csv", "--json")
    result = json.loads(done.stdout)
    assert (result["hours"], result["hand_backs"], result["violations"]) == (48, 0, [])
    assert result["saving_percent"] > 20
    assert max(result["starts"].values()) <= 2 * 3  # one a day is kept in hand
    assert result["replans"] <= 4
    assert "plant.inp" in result["note"]

    with (tmp_path / "e.csv").open() as file:
        timers = "".join(
            f"LINK {row['link']} {row['setting']} AT TIME {(int(row['seconds']) + 0.01) / 3600}\n"
            for row in csv.DictReader(file)
        )
    (repeat := tmp_path / "repeat.inp").write_text(plant.read_text().replace(OWN_CONTROLS, timers))
    assert result["cost_per_day"] == pytest.approx(epanet_cost(repeat), abs=0.02)
    assert result["baseline"]["cost_per_day"] == pytest.approx(epanet_cost(plant), abs=0.02)


@pytest.fixture(scope="module")
def as_modelled(tmp_path_factory):
    """Ten hours on a plant that is just like the model."""
    return replayed(*town(tmp_path_factory.mktemp("town"), plant=()), 10)


def test_the_controller_knows_nothing_of_the_plants_future(tmp_path, as_modelled):
    burst = ("1.6 1.5 1.2 1.1 1.1", "2.6 2.5 2.2 1.1 1.1")
    calm, burst = as_modelled[0], replayed(*town(tmp_path, plant=[burst]), 10)[0]
    before, after = (
        [e for e in r.outcome.schedule.events() if e[0] <= 7 * 3600] for r in (calm, burst)
    )
    assert before == after
    assert list(calm.outcome.schedule.events()) != list(burst.outcome.schedule.events())


def test_a_plant_may_list_its_parts_in_another_order(tmp_path):
    tanks = "low 45 3 0.5 6 16 0\n", "hill 80 2 0.3 4 11 0 cone\n"
    pumps = "A river works HEAD big\nB river works HEAD big\n", "C foot rise HEAD small\n"
    swapped = [(first + second, second + first) for first, second in (tanks, pumps)]
    same, other = (replayed(*town(tmp_path, plant=edits), 2)[0] for edits in ((), swapped))
    assert other.outcome.cost == pytest.approx(same.outcome.cost, rel=0.001)
    assert other.baseline.cost == pytest.approx(same.baseline.cost, rel=0.001)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ((("hill", "peak"),), "lacks tank hill"),
        (
            (("C foot rise HEAD small", "C foot rise HEAD small\nD foot rise HEAD small"),),
            "has pump D",
        ),
        ((("0.5 6 16", "0.5 6 20"),), "tank low is not the size"),
        ((("[PIPES]", "[PIPES]\ntie rise foot 10 100 120"),), "lacks the zone of low"),
    ],
)
def test_a_plant_with_other_parts_is_refused(tmp_path, edits, words):
    with pytest.raises(InputError, match=f"plant.inp: {words}"):
        replayed(*town(tmp_path, plant=edits), 1)


def test_a_plant_needs_a_model_and_brings_its_own_demand(tmp_path):
    path, plant = town(tmp_path)
    assert "for replay" in mpcd("plan", path, "--plant", plant).stderr
    assert "drop --demand" in mpcd("replay", path, "--plant", plant, "--demand", path).stderr
    assert (
        "would be overwritten" in mpcd("replay", path, "--plant", plant, "--events", plant).stderr
    )
    assert "has none" in mpcd("replay", write_site(tmp_path), "--plant", plant).stderr


def test_with_no_time_to_search_the_reserves_are_kept_and_the_operator_is_told(tmp_path):
    lazy = ("BELOW 3", "BELOW 0.7"), ("BELOW 1.5", "BELOW 0.6"), ("hill BELOW 2", "hill BELOW 0.4")
    result, records = replayed(*town(tmp_path, model=lazy), 24, time_limit=1e-4)
    assert {v.kind for v in result.baseline.violations} == {"tank_low"}
    assert (result.outcome.violations, result.facts["hand_backs"]) == ((), 0)
    assert {r.name for r in records if r.kind == "fallback"} == {"heuristic", "last_plan"}


class Idle:
    method = "milp"

    async def plan(self, problem, _):
        return Plan(Schedule.from_switches(problem.plant.links, {}, problem.duration_s), "milp")


def test_the_guard_alone_fills_tanks_behind_a_bypass_and_a_valve(tmp_path):
    """The booster's two sides are one zone, and the second tank fills only through a valve."""
    more = """
[JUNCTIONS]
valley 10 6 day
[TANKS]
well 30 2 0.5 5 8 0
[PIPES]
bypass foot rise 10 100 120 0 CV
gate centre valley 900 120 120
stub valley well 10 200 120
[CONTROLS]
LINK gate OPEN IF NODE well BELOW 2
LINK gate CLOSED IF NODE well ABOVE 4
"""
    reserve = ("[tanks.low]", '[tanks.well]\nmin_level = "1 m"\n[tanks.low]')
    result, records = replayed(*town(tmp_path, reserve, more=more), 20, Idle(), sample=60)
    # With every tank at its reserve in the peak, a booster has to wait for the tank below it.
    plant, lowest_m3 = result.problem.plant, result.outcome.trajectory.volume_m3.min(axis=0)
    assert (lowest_m3 > plant.min_m3 - 0.03 * plant.band_m3).all()
    assert result.facts["hand_backs"] == 0
    refilled = {r.name for r in records if r.kind == "guard" and r.fields["rule"] == "low_tank"}
    assert {"C", "gate"} < refilled


def test_the_guard_alone_refills_the_tank_that_a_booster_waits_for(tmp_path):
    result, _ = replayed(*town(tmp_path), 10, Idle())
    assert (result.outcome.trajectory.volume_m3 >= result.problem.plant.min_m3).all()


def test_a_tank_with_an_erratic_demand_gets_the_wider_margin(tmp_path, as_modelled):
    erratic = (
        ("heights 50 8 day", "heights 50 8 odd"),
        ("[PATTERNS]", "[PATTERNS]\nodd 0.3 1.5 0.6 1.4 0.2"),
    )
    margins = []
    for _, records in (as_modelled, replayed(*town(tmp_path, plant=erratic), 10)):
        margins.append({r.name: r.fields["margin"] for r in records if r.kind == "planned_tank"})
    assert max(margins[0].values()) < 0.04
    assert margins[1]["hill"] > 3 * margins[0]["hill"]
    assert margins[1]["low"] < 0.04


def test_where_water_is_short_a_booster_draws_on_the_reserve_below_it(tmp_path):
    """Its own tower would run dry otherwise, while the reservoir still had hours of supply."""
    shutil.copy(EXAMPLES / "town.inp", tmp_path)
    text = (EXAMPLES / "town.toml").read_text()
    path = write_site(tmp_path, ('min_level = "1.2 m"', 'min_level = "3 m"'), text=text)
    flags = "--plant-demand", "2.1", "--start", "2026-11-24T05:00", "--hours", "14"
    result = json.loads(mpcd("replay", path, *flags, "--iterations", "10", "--json").stdout)
    reservoir, tower = (result["tanks"][name] for name in ("reservoir", "tower"))
    assert reservoir["lowest_m3"] < 900
    assert min(tank["supply_hours"]["lowest"] for tank in (reservoir, tower)) > 0.1
    assert result["unserved_m3"] == 0


def test_init_writes_limits_that_a_utility_can_run(tmp_path):
    write_town(tmp_path, ("hill 80 2 0.3", "hill 80 0.7 0.3"))
    assert mpcd("init", "town.inp", cwd=tmp_path).returncode == 0
    site, text = load_site(tmp_path / "site.toml"), (tmp_path / "site.toml").read_text()
    levels_m = [tank.shape.level_m(tank.min_m3) for tank in site.plant.tanks]
    assert levels_m == pytest.approx([0.5 + 0.15 * 5.5, 0.5], abs=0.011)
    assert (site.control.max_starts, site.control.min_run, site.control.min_rest) == (4, 900, 900)
    assert all(
        re.search(f"^{key} = .* # ", text, re.M)
        for key in ("min_run", "min_rest", "max_starts", "min_level")
    )


def test_the_report_prices_a_cap_on_a_peak_that_is_not_charged(tmp_path):
    path, report = town(tmp_path)[0], tmp_path / "r.html"
    done = mpcd("plan", path, "--iterations=40", "--report", report, "--json")
    result = json.loads(done.stdout)
    assert result["peak_kw"] > 1.2 * result["baseline"]["peak_kw"]
    assert f"against {result['baseline']['peak_kw']:.0f} kW under own controls" in result["note"]
    cost = float(re.search(r"Such a cap costs ([\d.]+)", report.read_text())[1])
    assert 0 < cost < result["saving"]
