"""`plan`, `replay`, `demo` and `init` through the command line."""

import html
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from test_released import DEMO, SURFACE, json_keys, lost

import servers
from in_process import mpcd
from sheets import NAMED
from sites import SITE, daily_demand, write_demand, write_site


def test_plan_reports_the_cost_of_the_events_that_it_writes(tmp_path):
    path, demand = write_site(tmp_path), write_demand(tmp_path, daily_demand(72))
    span = "--start", "2026-01-06T00:00", "--hours", 48, "--iterations", 1, "--time-limit", 120
    done = mpcd("plan", path, "--demand", demand, *span, "--events", tmp_path / "e.csv", "--json")
    result = json.loads(done.stdout)
    on = pd.read_csv(tmp_path / "e.csv").pivot(index="seconds", columns="link", values="setting")
    on = on.ffill().reindex(range(0, 48 * 3600, 3600), method="ffill")
    power_kw = on["P1"] * 30 + on["P2"] * 40 - on["P1"] * on["P2"]
    assert result["cost"] == pytest.approx(power_kw @ (([0.1] * 6 + [0.3] * 16 + [0.1] * 2) * 2))
    assert (done.returncode, result["violations"]) == (0, [])
    assert result["tanks"]["tower"]["end_m3"] >= 1000
    assert result["saving_percent"] > 20
    assert 0.9 * result["cost"] < result["bound"] <= result["cost"]


def test_a_broken_limit_is_named_and_gives_status_1(tmp_path):
    done = mpcd("plan", write_site(tmp_path), "--demand", write_demand(tmp_path, [400] * 24))
    assert done.returncode == 1
    assert "Limit broken: tank tower runs empty" in done.stdout


def test_demo_controls_its_plant_and_writes_a_report(tmp_path):
    done = servers.mpcd("demo", "--hours", 2, "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert (done.returncode, result["cycles"], result["hand_backs"]) == (0, 2, 0)
    assert result["setpoints_written"] >= 8
    assert not lost(SURFACE["json_keys"][DEMO], json_keys(result))
    assert "Control cycles" in done.stderr
    assert "warning" not in done.stderr.lower()
    page = (tmp_path / "mpcd-demo.html").read_text()
    assert page.count("<figure") == 5
    assert not re.search(r'(src|href)="(?!#|data:)', page)


def test_names_stay_text_in_the_report(tmp_path):
    name = "<script>document.title='run'</script> [red] $x_$"
    path = write_site(tmp_path, ('"P1"', f'"{name}"'), ('"Test"', f'"{name}"'))
    done = mpcd("plan", path, "--method", "level", "--report", tmp_path / "r.html")
    assert name in done.stdout.replace("\n", "")
    page = servers.browser((tmp_path / "r.html").as_uri(), tmp_path / "profile")
    assert page.count("<script") == 1  # that of the charts
    assert f"{html.escape(name, quote=False)}</span>" in page


def test_init_writes_a_site_that_plans_and_never_overwrites(tmp_path):
    assert mpcd("init", cwd=tmp_path).returncode == 0
    assert mpcd("plan", "site.toml", "--iterations", 1, cwd=tmp_path).returncode == 0
    (tmp_path / "site.toml").write_text("mine")
    assert mpcd("init", cwd=tmp_path).returncode == 2
    assert (tmp_path / "site.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("plan absent.toml", "absent.toml: cannot be read"),
        ("plan site.toml --method mlip", 'did you mean "milp"'),
        ("plan site.toml --start tomorrow", "--start: "),
        ("plan site.toml --hours 0", "--hours: must be from 1"),
        ("plan site.toml --events site.toml", "is an input"),
        ("plan site.toml --events out.csv --csv out.csv", "out.csv: is named twice"),
        ("plan site.toml --method=", 'unknown method ""'),
        ("plan site.toml --report no/r.html", "does not exist"),
        ("plan site.toml --demand demand.csv --hours 99", "demand.csv: covers 2026-01-05T00:00 to"),
        ("replay site.toml --demand demand.csv", 'no demand for "tower" at 2026-01-05T02:00'),
        ("plan site.toml --plant-demand 1.1", "--plant-demand is for replay"),
        ("replay site.toml --for 2h", "--for is for plan"),
        ("replay site.toml", "add --demand"),
        ("run site.toml", "site.toml: opcua: missing"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(tmp_path, arguments, words):
    write_site(tmp_path)
    write_demand(tmp_path, [1, 2, *[float("nan")] * 4, 4])
    done = mpcd(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr


@pytest.mark.parametrize("name", ["sheet.csv", "spot.csv", "weather.csv", "site.sqlite"])
def test_no_output_overwrites_a_file_that_the_site_names(tmp_path, name):
    text = SITE.partition("periods =")[0] + 'file = "sheet.csv"\n'
    text += 'spot = { file = "spot.csv", per = "MWh" }'
    write_site(tmp_path, ("[control]", '[control]\nweather = "weather.csv"'), text=text)
    (tmp_path / "sheet.csv").write_text(NAMED)
    for command, flag in (("plan", "--csv"), ("export-plc", "--out")):
        done = mpcd(command, "site.toml", flag, name, cwd=tmp_path)
        assert (done.returncode, f"{name}: is an input" in done.stderr) == (2, True)


def test_help_loads_no_heavy_library():
    script = "import sys, mpcd.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "typer" in loaded.split()
    assert not {"numpy", "pandas", "pyomo", "asyncua", "pydantic"} & set(loaded.split())
