"""Sites with an EPANET model: the commands, and the cycle with EPANET as the plant."""

import asyncio
import json
import signal
import subprocess
from contextlib import closing
from datetime import timedelta

import pytest

from in_process import mpcd
from mpcd.control.clock import SimulatedClock
from mpcd.control.worker import InProcess
from mpcd.service.daemon import run_daemon
from mpcd.simulation.build import simulated_plant, with_mismatch
from mpcd.simulation.server import plant_server
from mpcd.site.load import load_site
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from networks import BYPASS, epanet_cost, write_town
from servers import MPCD, eventually, free_port, process
from sites import write_site

pytestmark = pytest.mark.usefixtures("plans_in_process")

ON_MODEL = """
version = 1
[site]
name = "Town"
timezone = "Europe/Rome"
[network]
file = "town.inp"
"""


def initialised(folder, *edits):
    """The file that `mpcd init` writes, for a free port."""
    write_town(folder, ("800 300", "2500 250"), ("big 35 40", "big 45 48"), more=BYPASS)
    assert mpcd("init", "town.inp", cwd=folder).returncode == 0
    text = (
        folder / "site.toml"
    ).read_text() + '\n[metrics]\nlisten = "off"\n[status]\nlisten = "off"\n'
    return write_site(folder, (":4840", f":{free_port()}"), *edits, text=text)


def test_plan_needs_only_the_model(tmp_path):
    path, out = write_town(tmp_path), tmp_path / "out.inp"
    outputs = "--export-inp", out, "--report", tmp_path / "r.html"
    limits = "--max-starts=3", "--min-pressure=25", "--iterations=25", "--time-limit=600"
    done = mpcd("plan", path, *limits, *outputs, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["violations"]) == (0, [])
    assert result["cost"] == pytest.approx(epanet_cost(out), abs=0.011)
    assert result["baseline"]["cost"] == pytest.approx(epanet_cost(path), abs=0.011)
    assert sum(result["saving_from"].values()) == pytest.approx(result["saving"], abs=0.02)
    assert "less than own controls" in (tmp_path / "r.html").read_text()


def test_ctrl_c_keeps_the_best_schedule(tmp_path):
    command = [MPCD, "plan", write_town(tmp_path), "--time-limit=600", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as planning:
        assert b"Ctrl-C" in planning.stderr.readline()
        planning.send_signal(signal.SIGINT)
        assert json.loads(planning.stdout.read())["cost"] > 0


def test_a_site_file_can_change_prices_and_limits(tmp_path):
    write_town(tmp_path)
    more = '[tariffs.flat]\nprice = 7\n[pumps.C]\ntariff = "flat"\n[tanks.hill]\nmin_level = "1 m"'
    more += '\n[tanks.low]\nmin_level = "0.496 m"\nmax_level = "5.996 m"'
    site = load_site(write_site(tmp_path, text=ON_MODEL + more))
    start = site.model_start + timedelta(weeks=30, hours=6)  # 07:00 in summer time
    posed = site.problem(start, 3600, site.model_demand(start, 3600))
    assert posed.prices.values.tolist() == [pytest.approx([0.3, 0.3, 7])]
    assert posed.demand_m3h.values[0] == pytest.approx([22 * 3.6 * 1.6, 8 * 3.6 * 1.6])
    assert site.plant.tanks[1].min_m3 == pytest.approx(80)
    assert site.plant.tanks[0] == site.network.tanks[0]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("[tanks.hil]", 'tanks.hil: no tank of the model is called "hil"; did you mean "hill"'),
        ('[tanks.low]\nmax_level = "9 m"', "tanks.low: its limits lie outside the model's"),
        ('[tanks.low]\ndiameter = "9 m"', "tanks.low.diameter: comes from the model"),
        ("[pumps.D]", "pumps.D: no pump of the model"),
        ("[tariffs.spare]\nprice = 1", "tariffs.spare: no pump uses it"),
        ('min_pressure_at = { nowhere = "2 bar" }', "no node of the model"),
    ],
)
def test_a_site_file_is_checked_against_its_model(tmp_path, more, words):
    write_town(tmp_path)
    with pytest.raises(InputError, match=words):
        load_site(write_site(tmp_path, text=ON_MODEL + more))


def test_the_daemon_learns_a_plant_that_is_unlike_its_model(tmp_path, monkeypatch):
    monkeypatch.setattr("mpcd.service.daemon.Worker", InProcess)
    drive = '# [pumps."A"]\n# variable_speed', "[pumps.A]\nvariable_speed"
    speed = 's=A.Run"', 's=A.Run", speed = { node = "ns=2;s=A.Hz", full = 50 }'
    site = load_site(initialised(tmp_path, ('"advisory"   #', '"control" #'), drive, speed))
    start, hours = site.model_start + timedelta(hours=14), 9
    clock = SimulatedClock(start, start + timedelta(hours=hours))
    posed = site.problem(start, hours * 3600, site.model_demand(start, hours * 3600))
    journal = Journal()

    async def run(plant):
        async with plant_server(site, plant, site.opcua.endpoint):
            await run_daemon(
                site.with_control(sample=180, stagger=0, iterations=3),
                clock,
                journal,
                asyncio.Event(),
            )

    mismatched = with_mismatch(posed, 1.2, 0.9)
    with closing(simulated_plant(site.with_control(sample=180), mismatched, clock)) as plant:
        asyncio.run(run(plant))
        done, _ = plant.operation()

    def records(kind, name=""):
        return [r for r in journal.read([kind], start, clock.now()) if r.name == name]

    assert all(record.fields["ok"] for record in records("cycle"))
    assert records("pump_fit", "A")[-1].fields["strength"] == pytest.approx(0.9, abs=0.02)
    demand = records("demand", "low")
    assert [r.fields["demand_m3h"] for r in demand] == pytest.approx(
        1.2 * posed.step_demand_m3[:-1, 0], rel=0.03
    )
    assert demand[-1].fields["forecast_m3h"] == pytest.approx(
        demand[-1].fields["demand_m3h"], rel=0.03
    )

    # What the plant did from cycle to cycle is the plan, to the second and with its speeds.
    inside = 0
    made_s = [(plan.time - start).total_seconds() for plan in records("plan")]
    for plan, from_s, until_s in zip(
        records("plan"), made_s, [*made_s[1:], hours * 3600], strict=True
    ):
        for second, link, setting in json.loads(plan.fields["events"]):
            if from_s + second < until_s:
                assert done.at(from_s + second)[link] == pytest.approx(setting)
                assert not second or done.at(from_s + second - 1)[link] != setting
                inside += second > 0
    assert inside
    assert ((done.settings.values > 0) & (done.settings.values < 1)).any()


def test_replay_uses_epanet_as_the_plant(tmp_path):
    path = initialised(tmp_path, ("[control]", '[control]\nsample = "5 min"'))
    worn = "--plant-demand=1.1", "--plant-pumps=0.95"
    done = mpcd("replay", path, "--hours=3", *worn, "--iterations=3", "--json")
    result = json.loads(done.stdout)
    assert (result["cycles"], result["failed_cycles"], result["violations"]) == (3, 0, [])
    assert "110%" in result["note"]


def test_init_simulate_and_check_agree(tmp_path):
    path = initialised(tmp_path)
    with process([MPCD, "simulate", path], tmp_path / "log") as plant:
        eventually(lambda: "simulating" in (tmp_path / "log").read_text())
        done = mpcd("check", path)
    assert (done.returncode, plant.returncode) == (0, 0), done.stdout
    assert "opcua.valves.bypass.command: writable" in done.stdout
