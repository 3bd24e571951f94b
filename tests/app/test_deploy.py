"""What is in deploy/, checked by the programs that will read it."""

import re
import subprocess
from pathlib import Path

import pytest

from mpcd_adapters.metrics import Metrics
from servers import MPCD, program

ROOT = Path(__file__).parents[2]


def run(name, *arguments):
    return subprocess.run([program(name), *arguments], capture_output=True, text=True, cwd=ROOT)


@pytest.fixture
def unit(tmp_path):
    text = (ROOT / "deploy/mpcd.service").read_text()
    (tmp_path / "mpcd.service").write_text(text.replace("/opt/mpcd/bin/mpcd", MPCD))
    return tmp_path / "mpcd.service"


def test_systemd_accepts_the_unit(unit):
    done = run("systemd-analyze", "verify", unit)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_unit_is_hardened(unit):
    verdict = run("systemd-analyze", "security", "--offline=true", unit).stdout
    assert float(re.search(r"Overall exposure level for mpcd.service: ([\d.]+)", verdict)[1]) <= 2.0


@pytest.mark.parametrize(
    "command", ["check config deploy/prometheus/prometheus.yml", "test rules tests/alerts_test.yml"]
)
def test_promtool_passes(command):
    done = run("promtool", *command.split())
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_has_a_runbook_entry_and_real_metrics():
    alerts = (ROOT / "deploy/prometheus/alerts.yml").read_text()
    entries = re.findall(r"^## (\w+)", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert re.findall(r"alert: (\w+)", alerts) == entries
    exposed = {family.name for family in Metrics(control=True).registry.collect()}
    assert {name.removesuffix("_total") for name in re.findall(r"mpcd_\w+", alerts)} <= exposed
