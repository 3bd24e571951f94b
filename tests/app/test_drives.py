"""Tables of states with speeds: planned, guarded, written, estimated and fitted."""

import json
import tomllib
from itertools import product

import numpy as np
import pandas as pd
import pytest

from drills import Drill
from in_process import mpcd
from mpcd.site.load import load_site
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import planner
from mpcd_models.problem import Hold
from sites import MONDAY, SITE, hourly, problem, site

SLOW = (
    "states = [",
    """states = [
  { pumps = ["P1"], speed = "80%", flow = "70 m3/h", power = "13 kW" },
  { pumps = ["P1", "P2"], speed = { P1 = "80%" }, flow = "205 m3/h", power = "52 kW" },""",
)


def test_between_listed_speeds_the_figures_are_interpolated(tmp_path):
    station = site(tmp_path, SLOW).plant.stations[0]
    flows = [station.state_of({"P1"}, {"P1": s}).flow_m3h for s in (0.5, 0.803, 0.9, 1)]
    assert flows == pytest.approx([70, 70, 95, 120])
    assert station.state_of({"P1"}).flow_m3h == 120


@pytest.fixture(scope="module")
def brute_force(tmp_path_factory):
    """A problem of four hours, and the least cost of any schedule that keeps its limits."""
    plant = site(tmp_path_factory.mktemp("drives"), SLOW).plant
    posed = problem(plant, [140, 90, 130, 60], [0.1, 0.3, 0.12, 0.3], 1000)
    choices = [(s.settings.get("P1", 0), s.settings.get("P2", 0)) for s in plant.groups[0].states]
    tried = (np.transpose(steps) for steps in product(choices, repeat=4))
    outcomes = (evaluate(posed, hourly(P1=p1, P2=p2)) for p1, p2 in tried)
    return posed, min(outcome.cost for outcome in outcomes if not outcome.violations)


@pytest.mark.parametrize("method", ["milp", "dp", "progressive", "anneal"])
def test_the_planners_choose_speeds_as_brute_force_does(brute_force, method):
    posed, least = brute_force
    found = evaluate(posed, planner(method)(posed, lambda: 5.0).schedule)
    assert not found.violations and found.cost <= least + 1e-6
    assert 0.8 in found.schedule.settings.values


def test_a_pump_that_is_held_at_a_speed_counts_with_that_speeds_flow(tmp_path):
    plant = site(tmp_path, SLOW).plant
    posed = problem(plant, [110] * 3, [0.1] * 3, 1000, holds=(Hold("P1", 0.8, 0, 3 * 3600),))
    found = evaluate(posed, planner("milp")(posed, lambda: 5.0).schedule)
    assert not found.violations and found.starts["P2"] == 1


SPEED_TAG = (
    'P1.Run", trip',
    'P1.Run", speed = { node = "ns=2;s=Hz", full = 50, actual = "ns=2;s=Act" }, trip',
)
FLOW_CONTROL = (
    ('speed = "80%", ', ""),
    ('speed = { P1 = "80%" }, ', ""),
    ('to = "tower"', 'to = "tower"\nflow_control = true'),
    (
        "[opcua.pumps]",
        '[opcua.flow_setpoints]\nworks = { node = "ns=2;s=SP", unit = "L/s" }\n[opcua.pumps]',
    ),
)


@pytest.mark.parametrize("edits", [[SPEED_TAG], FLOW_CONTROL], ids=["speed", "flow"])
def test_the_daemon_runs_a_drive_slowly_and_doubts_no_meter(tmp_path, edits):
    drill = Drill(tmp_path, 6, SLOW, *edits).run()
    drill.assert_plant_was_kept()
    assert drill.spells() == [(0, True)] and drill.raised() == {}
    assert any(0 < setting < 1 for _, setting in drill.writes("P1"))
    assert 70 in {round(record.fields["flow_m3h"]) for record in drill.of("station")}
    drill.assert_demand_is_true()


def test_control_needs_a_tag_for_each_drive(tmp_path):
    with pytest.raises(InputError, match=r"P1\.speed: missing"):
        Drill(tmp_path, 1, SLOW)


@pytest.mark.parametrize("pumps", ['["P1"]', '[{ name = "P1", max_starts = 6 }]'])
def test_fit_makes_a_state_of_each_speed_that_was_run(tmp_path, pumps):
    random = np.random.default_rng(1)
    hz = np.repeat(random.choice([0, 40, 45, 50], 60), 12) * random.normal(1, 0.002, 720)
    flow = np.maximum(6 * hz - 180, 0) * random.normal(1, 0.01, 720)
    records = pd.DataFrame({"Hz": hz, "Q": flow, "kW": 30 * (hz / 50) ** 3})
    records.set_index(pd.date_range(MONDAY, periods=720, freq="15min", name="time")).to_csv(
        tmp_path / "r.csv"
    )
    head, tail = SITE.partition("states = [")[0], "".join(SITE.partition("[tariffs")[1:])
    (tmp_path / "draft.toml").write_text(f"""{head}pumps = {pumps}\n{tail}
        [telemetry]
        pumps.P1 = {{ column = "Hz", full = 50 }}
        flows.P1 = {{ column = "Q", unit = "m3/h" }}
        power.P1 = {{ column = "kW", unit = "kW" }}
    """)
    out, flags = tmp_path / "fitted.toml", ["--telemetry", tmp_path / "r.csv"]
    assert mpcd("fit", tmp_path / "draft.toml", *flags, "--out", out).returncode == 0
    states = load_site(out).plant.groups[0].states[1:]
    figures = [(s.settings["P1"], s.flow_m3h, s.power_kw) for s in states]
    expected = [(0.8, 60, 15.36), (0.9, 90, 21.87), (1, 120, 30)]
    assert np.array(figures) == pytest.approx(np.array(expected), rel=0.01)
    assert mpcd("plan", out, "--hours", 24).returncode == 0

    rows = next(
        v for v in tomllib.loads(out.read_text())["stations"]["works"].values() if v != "tower"
    )
    out.write_text(out.read_text().replace(rows[1]["flow"], "100 m3/h"))
    (drift,) = json.loads(mpcd("fit", out, *flags, "--json").stdout)["drift"]
    assert drift["percent"] == pytest.approx(-10, abs=1) and "90% speed" in drift["against"]
