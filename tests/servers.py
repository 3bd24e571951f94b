"""Real servers and the real command, as processes on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest
import urllib3

MPCD = str(Path(sys.executable).with_name("mpcd"))
NODE_OPCUA = Path(__file__).parent / "node_opcua"
QUICK_START = "--single-threaded", "--no-opt", "--min-semi-space-size=32"
"""Node would spend a third of its start on optimising code that runs once, and on garbage."""


def require(found, what):
    if not found:
        reason = f"{what} is not installed; .ci/run shows how"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return found


def program(name):
    return require(shutil.which(name), name)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, timeout_s=90):
    """The condition's first true value. The timeout only ends a test that has failed."""
    end = time.monotonic() + timeout_s
    while time.monotonic() < end:
        with suppress(OSError, urllib3.exceptions.HTTPError):
            if value := condition():
                return value
        time.sleep(0.1)
    pytest.fail("gave up waiting")


def get(url, **fields):
    return urllib3.request("GET", url, fields=fields, retries=False, timeout=60).data.decode()


def mpcd(*arguments, **options):
    return subprocess.run([MPCD, *map(str, arguments)], capture_output=True, text=True, **options)


@contextmanager
def process(command, log, **options):
    with log.open("a") as output:
        child = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, **options)
    try:
        yield child
    finally:
        child.terminate()
        try:
            child.wait(30)
        finally:
            child.kill()


@dataclass
class Influxd:
    url: str

    def query(self, text, database="", **login):
        answer = urllib3.PoolManager().request(
            "POST",
            f"{self.url}/query",
            fields={"q": text, "db": database, "epoch": "s"},
            headers=urllib3.make_headers(**login),
            encode_multipart=False,
        )
        (result,) = answer.json()["results"]
        assert "error" not in result, result
        return [
            dict(zip(series["columns"], row, strict=True))
            for series in result.get("series", [])
            for row in series.get("values", [])
        ]


@contextmanager
def influxd(folder, port, http=""):
    config = folder / "influxdb.conf"
    config.write_text(f"""
        reporting-disabled = true
        bind-address = "127.0.0.1:{free_port()}"
        [meta]
        dir = "{folder}/meta"
        [data]
        dir = "{folder}/data"
        wal-dir = "{folder}/wal"
        [monitor]
        store-enabled = false
        [http]
        bind-address = "127.0.0.1:{port}"
        {http}
    """)
    server = Influxd(f"http://127.0.0.1:{port}")
    with process([program("influxd"), "-config", config], folder / "influxd.log"):
        eventually(lambda: get(f"{server.url}/ping") == "")
        yield server


@contextmanager
def victoria_metrics(folder):
    """Debian has no InfluxDB 2, but this server takes the same write call."""
    address = f"127.0.0.1:{free_port()}"
    flags = [f"-httpListenAddr={address}", f"-storageDataPath={folder}/data"]
    with process([program("victoria-metrics"), *flags], folder / "victoria.log"):
        eventually(lambda: get(f"http://{address}/health"))
        yield f"http://{address}"


@dataclass
class NodePlc:
    port: int
    log: Path
    process: subprocess.Popen

    @property
    def endpoint(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    def with_tags(self, tags):
        """In place of those it has. Its events begin anew."""
        self.log.write_text("")
        return self.change(tags=tags)

    def change(self, **changes):
        before = self.events().count({"ready": True})
        self.process.stdin.write(json.dumps(changes).encode() + b"\n")
        self.process.stdin.flush()
        eventually(lambda: self.events().count({"ready": True}) > before)
        return self

    def events(self):
        return [json.loads(line) for line in self.log.read_text().splitlines() if line[:2] == '{"']

    def writes(self):
        return [event for event in self.events() if "tag" in event]


@contextmanager
def node_plc(folder, tags, port, **options):
    require((NODE_OPCUA / "node_modules/node-opcua").exists(), "node-opcua")
    command = [
        program("node"),
        *QUICK_START,
        NODE_OPCUA / "plc.js",
        port,
        folder,
        json.dumps(options),
    ]
    log = folder / "plc.log"
    with process(command, log, stdin=subprocess.PIPE) as child, child.stdin:
        yield NodePlc(port, log, child).with_tags(tags)


def browser(url, folder, *flags):
    """The page as Chromium holds it once it has loaded."""
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [program("chromium"), "--headless", "--no-first-run", f"--user-data-dir={folder}"]
    command += [f"--disable-{feature}" for feature in quiet]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    done = subprocess.run([*command, *flags, "--dump-dom", url], capture_output=True, timeout=120)
    return done.stdout.decode()


@contextmanager
def prometheus(folder, config):
    (folder / "prometheus.yml").write_text(config)
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/tsdb"]
    command = [program("prometheus"), f"--web.listen-address={address}", *flags]
    with process(command, folder / "prometheus.log"):
        eventually(lambda: "is Ready" in get(f"http://{address}/-/ready"))
        yield f"http://{address}"
