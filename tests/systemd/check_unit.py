"""The unit under a live systemd, in a container with a network of its own: `make test-systemd`."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from servers import eventually, process, program

CLONE = Path(__file__).parents[2]
ROOT = CLONE / ".systemd-root"
METRICS = "import urllib.request as r; print(r.urlopen('http://127.0.0.1:9847').read().decode())"


class Container:
    def __init__(self, nspawn):
        def init():
            children = Path(f"/proc/{nspawn}/task/{nspawn}/children").read_text().split()
            return next(
                (p for p in children if Path(f"/proc/{p}/comm").read_text() == "systemd\n"), None
            )

        self._enter = ["nsenter", f"--target={eventually(init)}", "--all", "env", "-i"]
        self._enter += ["PATH=/opt/mpcd/bin:/usr/bin:/usr/sbin", "sh", "-ec"]
        eventually(
            lambda: self("systemctl is-system-running", check=False) in ("running", "degraded")
        )

    def __call__(self, script, check=True):
        done = subprocess.run([*self._enter, script], capture_output=True, text=True, timeout=300)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout.strip()

    def show(self, name):
        return self(f"systemctl show mpcd --value --property={name}")

    def log(self, flags=""):
        return self(f"journalctl --boot --unit=mpcd --output=cat {flags}")

    def metric(self, name):
        found = re.search(rf"(?m)^mpcd_{name} (.*)", self(f'python3 -c "{METRICS}"', check=False))
        return float(found[1]) if found else None

    def in_control(self, but_not=None):
        """Waits for that, and gives the daemon's process id."""
        eventually(lambda: self.show("MainPID") != but_not and self.metric("in_control"), 240)
        return self.show("MainPID")


@pytest.fixture(scope="module")
def container(tmp_path_factory):
    """Set up by the manual's own commands, on a site with a model, against the simulated plant."""
    for left in ("clone", "etc/mpcd", "var/lib/private/mpcd", "etc/systemd/system/mpcd.service.d"):
        shutil.rmtree(ROOT / left, ignore_errors=True)
    (ROOT / "etc/systemd/system/multi-user.target.wants/mpcd.service").unlink(missing_ok=True)
    shutil.copytree(CLONE / "deploy", ROOT / "clone/deploy")
    shutil.copy(CLONE / "tests/released/town.inp", ROOT / "clone")
    boot = [program("systemd-nspawn"), f"--directory={ROOT}", "--boot", "--private-network"]
    boot += ["--register=no", "--keep-unit", "--console=pipe", "--link-journal=no"]
    with process(
        boot, tmp_path_factory.mktemp("nspawn") / "log", stdin=subprocess.DEVNULL
    ) as nspawn:
        inside = Container(nspawn.pid)
        inside("cd /clone; mpcd init town.inp")
        site = ROOT / "clone/site.toml"
        site.write_text(
            re.sub(r"(?m)^mode = .*", 'mode = "control"\nsample = "5 s"', site.read_text())
        )
        inside("systemd-run --unit=plant /opt/mpcd/bin/mpcd simulate /clone/site.toml")
        eventually(lambda: "simulating" in inside("journalctl --boot --unit=plant"))
        manual = re.search(r"```sh\n(.*?)```", (CLONE / "docs/daemon.md").read_text(), re.DOTALL)[1]
        steps = (line for line in manual.splitlines() if "pip" not in line and "-fu" not in line)
        inside("\n".join(["cd /clone", *steps]))
        yield inside


@pytest.fixture
def running(container):
    container("systemctl reset-failed mpcd; systemctl start mpcd")
    container.in_control()
    return container


def test_it_starts_takes_control_and_keeps_the_journal_that_check_names(running):
    assert "journal: /var/lib/mpcd/site.sqlite\n" in running("mpcd check /etc/mpcd/site.toml")
    assert "site.sqlite" not in running("ls /etc/mpcd")
    assert running.show("StatusText").endswith(": ok")


def test_a_reload_needs_no_kill_program_and_keeps_the_counters(running):
    assert not (ROOT / "bin/kill").exists()
    pid, cycles = running.show("MainPID"), running.metric('cycles_total{result="ok"}')
    running("systemctl reload mpcd")
    eventually(lambda: (running.metric('cycles_total{result="ok"}') or 0) > cycles)
    assert running.in_control() == pid and "reloaded" in running.log()


def test_it_is_back_after_a_kill(running):
    pid = running.show("MainPID")
    running("systemctl kill --signal=KILL mpcd")
    assert running.in_control(but_not=pid) != pid and running.show("NRestarts") == "1"


def test_the_watchdog_restarts_a_daemon_that_hangs(running):
    folder = "/etc/systemd/system/mpcd.service.d"
    sooner = "[Service]\nWatchdogSec=12\nTimeoutAbortSec=2"
    running(f"mkdir {folder}; echo '{sooner}' > {folder}/a.conf")
    running("systemctl daemon-reload; systemctl restart mpcd")
    pid = running.in_control()
    running("sleep 20")
    assert running.show("MainPID") == pid
    running(f"kill -STOP {pid}")
    assert running.in_control(but_not=pid) != pid and "Watchdog timeout" in running.log()
    running(f"rm -r {folder}; systemctl daemon-reload")


def test_a_stop_hands_back(running):
    running("systemctl stop mpcd")
    assert (running.show("Result"), running.show("ExecMainStatus")) == ("success", "0")
    assert "handing control back to the PLC: shutting down" in running.log("--lines=8")


def test_a_busy_port_is_tried_again(running):
    running("systemctl stop mpcd")
    running("systemd-run --unit=squatter python3 -m http.server --bind 127.0.0.1 9847; sleep 2")
    running("systemctl start mpcd", check=False)
    assert running.show("ExecMainStatus") == "75"
    assert "metrics.listen" in running.log("--priority=err")
    running("systemctl stop squatter")
    running.in_control()


def test_an_unusable_site_file_is_an_error_and_is_not_tried_again(running):
    running("systemctl stop mpcd; sed -i 1iwrong=1 /etc/mpcd/site.toml")
    running("systemctl start mpcd", check=False)
    running("sed -i 1d /etc/mpcd/site.toml")
    assert (running.show("ActiveState"), running.show("ExecMainStatus")) == ("failed", "2")
    assert "wrong: unknown key" in running.log("--priority=err")
