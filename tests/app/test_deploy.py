"""What is in deploy/, checked by the programs that will read it."""

import json
import re
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from mpcd_adapters.journal import Record
from mpcd_adapters.metrics import Metrics
from servers import MPCD, eventually, free_port, get, process, program, prometheus
from sites import MONDAY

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


def test_an_alarm_reaches_a_webhook_through_prometheus_and_alertmanager(tmp_path, cleanup):
    received, metrics = [], Metrics(control=False)

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            received.extend(
                json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"]
            )
            self.send_response(200)
            self.end_headers()

    hook = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Webhook))
    threading.Thread(target=hook.serve_forever, daemon=True).start()
    cleanup.callback(hook.shutdown)
    ports = {"5001": hook.server_port, "9093": free_port(), "9847": free_port(), "30s": "1s"}

    def here(name):
        return re.sub(
            "|".join(ports), lambda old: str(ports[old[0]]), (ROOT / "deploy" / name).read_text()
        )

    (tmp_path / "alertmanager.yml").write_text(here("alertmanager/alertmanager.yml"))
    shutil.copy(ROOT / "deploy/prometheus/alerts.yml", tmp_path)
    flags = [f"--config.file={tmp_path}/alertmanager.yml", f"--storage.path={tmp_path}/alerts"]
    flags += [f"--web.listen-address=127.0.0.1:{ports['9093']}", "--cluster.listen-address="]
    cleanup.enter_context(process([program("prometheus-alertmanager"), *flags], tmp_path / "log"))
    cleanup.enter_context(metrics.served("127.0.0.1", ports["9847"]))
    eventually(lambda: get(f"http://127.0.0.1:{ports['9093']}/-/ready"))
    cleanup.enter_context(prometheus(tmp_path, here("prometheus/prometheus.yml")))
    metrics.observe([Record(MONDAY, "alarm", "burst t", {"cause": "burst", "active": True})])
    (alert,) = eventually(lambda: received)
    assert (alert["labels"]["alertname"], alert["status"]) == ("MpcdBurst", "firing")
    assert "far more water" in alert["annotations"]["summary"]


def test_each_alert_has_a_runbook_entry_and_real_metrics():
    alerts = (ROOT / "deploy/prometheus/alerts.yml").read_text()
    entries = re.findall(r"^## (\w+)", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert re.findall(r"alert: (\w+)", alerts) == entries
    exposed = {family.name for family in Metrics(control=True).registry.collect()}
    assert {name.removesuffix("_total") for name in re.findall(r"mpcd_\w+", alerts)} <= exposed
