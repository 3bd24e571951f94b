"""From a bare endpoint with 2,000 tags to a passing check, with no node id typed."""

import csv
import io
import tomllib

import pytest

import servers
from in_process import mpcd
from mpcd_adapters.opcua import browsing
from sites import SITE, write_site

PUMPS = [f"P{n}" for n in range(1, 11)]
MAP = (
    "level={tank}.Level",
    "status=Works/{pump}.Running",
    "command={pump}.Run",
    "tripped={pump}.Fault",
    "flow={pump}.Flow",
    "speed={pump}.SpeedRef",
    "enable=Mpcd.Enable",
    "heartbeat=Mpcd.Heartbeat",
)


def server_tags():
    off, writable = {"type": "Boolean", "value": False, "numeric": True}, {"writable": True}
    zero = {"type": "Float", "value": 0}
    tags = {
        "Works/Tower/Level": {"type": "Float", "value": 3.2, "unit": "m", "range": [0, 7]},
        "Works/Mpcd/Enable": off,
        "Works/Mpcd/Heartbeat": {"type": "Int16", "value": 0, **writable},
        "Sewage/P1/Running": off,
        "Odd/=1+1\x1b[2J": {"type": "String", "value": "@SUM(A1)"},
    }
    for pump in PUMPS:
        tags |= {f"Works/{pump}/{word}": off for word in ("Running", "Fault", "Running hours")}
        tags[f"Works/{pump}/Run"] = off | writable
        tags[f"Works/{pump}/Flow"] = zero | {"unit": "m³/h", "range": [0, 200]}
        tags[f"Works/{pump}/SpeedRef"] = zero | writable | {"unit": "Hz", "range": [0, 50]}
    return tags | {f"Historian/T{n:04}": zero for n in range(2000 - len(tags))}


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plc")
    with servers.node_plc(folder, server_tags(), servers.free_port(), perRequest=400) as server:
        yield server


@pytest.fixture
def ten_pumps(tmp_path):
    rows = "".join(f'{{ name = "{p}", flow = "40 m3/h", power = "9 kW" }},\n' for p in PUMPS)
    head, tail = SITE.partition("states = [")[0], SITE.partition("[tariffs")[1:]
    control = "[control]", '[control] # mine\nmode = "control"'
    return write_site(tmp_path, control, text=f"{head}pumps = [\n{rows}]\n{''.join(tail)}")


def flags(*patterns):
    return [word for pattern in patterns for word in ("--map", pattern)]


def test_ten_pumps_are_mapped_and_pass_the_check(plc, ten_pumps):
    out = ten_pumps.with_name("mapped.toml")
    done = mpcd("browse", ten_pumps, "--endpoint", plc.endpoint, *flags(*MAP), "--out", out)
    assert (done.returncode, done.stderr) == (0, "")
    assert "# mine" in out.read_text()
    assert tomllib.loads(out.read_text())["opcua"]["pumps"]["P10"]["speed"]["full"] == 50
    checked = mpcd("check", out)
    assert checked.returncode == 0 and "tower: 3.20 m" in checked.stdout
    assert checked.stdout.count("ok     opcua.pumps.") == 40
    assert plc.writes() == []
    assert "exists already" in mpcd("browse", out, *flags(MAP[0]), "--out", out).stderr


def test_every_tag_is_listed_and_names_stay_text(plc):
    done = mpcd("browse", plc.endpoint, "--format", "csv")
    rows = {row["path"]: row for row in csv.DictReader(io.StringIO(done.stdout))}
    assert len([row for row in rows.values() if "urn:test:plc" in row["node"]]) == 2000
    assert list(rows["Works.Tower.Level"].values())[1:] == [
        *("Float", "3.2", "m", "0 to 7", "read"),
        "nsu=urn:test:plc;s=Works/Tower/Level",
    ]
    assert rows["Odd.=1+1?[2J"]["value"] == "'@SUM(A1)"


def test_a_search_gives_a_table_or_lines(plc):
    table = mpcd("browse", plc.endpoint, "p1*run", "--under", "works").stdout.splitlines()
    assert table[-1] == "6 tags" and "read, write" in table[1] and ";i=" in table[1]
    lines = mpcd("browse", plc.endpoint, "level", "--under", "Works/Tower", "--format", "toml")
    assert tomllib.loads(lines.stdout)["Works.Tower.Level"]["unit"] == "m"
    assert mpcd("browse", plc.endpoint, "nothing", "--under", "Works").returncode == 1


def test_without_a_site_the_names_are_those_that_fit(plc):
    done = mpcd("browse", plc.endpoint, "--under", "Works", *flags("status={pump}.Running"))
    assert sorted(tomllib.loads(done.stdout)["opcua"]["pumps"]) == sorted(PUMPS)


def test_what_is_doubtful_or_lacking_is_named_and_not_guessed(plc, ten_pumps):
    patterns = "status={pump}.Running", "auto.P2=P2.Auto", "level=T0001"
    done = mpcd("browse", ten_pumps, "--endpoint", plc.endpoint, *flags(*patterns))
    assert done.returncode == 1 and "P1" not in tomllib.loads(done.stdout)["opcua"]["pumps"]
    for words in ("both Sewage.P1.Running and Works.P1", 'ends in "P2.Auto"', "--unit level=UNIT"):
        assert words in done.stderr


def test_too_large_a_server_and_none_at_all_are_refused(plc, monkeypatch):
    monkeypatch.setattr(browsing, "MOST_NODES", 1500)
    assert "name a folder with --under" in mpcd("browse", plc.endpoint).stderr
    done = mpcd("browse", f"opc.tcp://127.0.0.1:{servers.free_port()}")
    assert done.returncode == 2 and "connection refused" in done.stderr
