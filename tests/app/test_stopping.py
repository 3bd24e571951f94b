"""A stop or a reload waits neither for a plan nor for InfluxDB. These run on the real clock."""

import os
import signal
import threading
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from forks import forked, plan_in_process
from mpcd.control import worker
from mpcd_adapters.influx import BATCH
from mpcd_adapters.journal import Journal, Record
from servers import eventually
from sites import SITE, TAGS, write_site

PLC = {
    "Enable": {"type": "Boolean", "value": True},
    "Beat": {"type": "Int16", "value": 0, "writable": True},
    "Level": {"type": "Float", "value": 90},
    "Flow": {"type": "Int16", "value": 0},
    **{f"{pump}.On": {"type": "Boolean", "value": False} for pump in ("P1", "P2")},
    **{f"{p}.Run": {"type": "Boolean", "value": False, "writable": True} for p in ("P1", "P2")},
}
BATCHES = 60


def site_on(folder, plc, more=""):
    control = "[control]", '[control]\nmode = "control"\nsample = "1 s"\nmethod = "dp"'
    text = f'{SITE}{TAGS}\n[status]\nlisten = "off"\n[metrics]\nlisten = "off"\n{more}'
    return write_site(folder, ("opc.tcp://127.0.0.1:4840", plc.endpoint), control, text=text)


def beats(plc):
    return [write["value"] for write in plc.writes() if write["tag"] == "Beat"]


def stopped_while_planning():
    """In the daemon's process: the signal comes when the solver is halfway."""
    plan_in_process()
    answer = worker._answer

    def slow(*arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.5)
        return answer(*arguments)

    worker._answer = slow


def test_a_stop_during_planning_writes_nothing(tmp_path, node_plc):
    plc = node_plc(PLC)
    arguments = ["run", site_on(tmp_path, plc)]
    with forked(arguments, log := tmp_path / "log", prepare=stopped_while_planning) as daemon:
        daemon.join(60)
    assert (daemon.exitcode, plc.writes()) == (0, [])
    assert "Traceback" not in log.read_text()


@contextmanager
def slow_influx():
    """Gives its URL, and a list that grows with each batch."""
    taken = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            taken.append(len(self.rfile.read(int(self.headers["Content-Length"]))))
            time.sleep(2)
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", taken
        server.shutdown()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP], ids=["stop", "reload"])
def test_a_backlog_for_influxdb_holds_up_neither_stop_nor_reload(tmp_path, node_plc, number):
    plc, log = node_plc(PLC), tmp_path / "log"
    with closing(Journal(tmp_path / "site.sqlite")) as journal:
        journal.add([Record(datetime.now(UTC), "clock", "", {"jump_s": 0})] * BATCHES * BATCH)
    with slow_influx() as (url, taken):
        path = site_on(tmp_path, plc, f'[influxdb]\nurl = "{url}"\ndatabase = "d"')
        with forked(["run", path], log) as daemon:
            eventually(lambda: taken and len(beats(plc)) > 1)
            os.kill(daemon.pid, number)
            if number == signal.SIGHUP:
                eventually(lambda: "reloaded" in log.read_text())
                before = len(beats(plc))
                eventually(lambda: len(beats(plc)) > before + 1)
                assert 0 not in beats(plc)
            else:
                daemon.join(60)
            assert len(taken) < BATCHES / 2
    assert (daemon.exitcode, plc.writes()[-1]["tag"], beats(plc)[-1]) == (0, "Beat", 0)
    assert "Traceback" not in log.read_text()
