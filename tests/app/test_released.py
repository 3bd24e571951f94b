"""What the manual of the release at commit cfe2f51 promised must keep working.

In tests/released/, each folder is named for a release. Its `init` wrote example.toml and
network.toml, and its daemon wrote the journal. surface.json lists what cfe2f51 offered, printed
and served, given the other files there. Never regenerate them with later code.
"""

import asyncio
import inspect
import json
import re
import runpy
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import get_args

import numpy as np
import pytest
import urllib3
from pydantic import BaseModel
from typer.main import get_command

import mpcd as library
from in_process import mpcd
from mpcd.cli import app
from mpcd.control.clock import SimulatedClock
from mpcd.control.worker import InProcess
from mpcd.service import daemon
from mpcd.simulation.plant import TablePlant
from mpcd.simulation.server import plant_server
from mpcd.site.load import load_site
from mpcd.site.schema import SiteFile
from mpcd_adapters.journal import Journal
from mpcd_models.planners import METHODS
from mpcd_models.profile import Profile
from servers import free_port

pytestmark = pytest.mark.usefixtures("plans_in_process")

RELEASED = Path(__file__).parents[1] / "released"
RELEASES = "ad94ea1", "cfe2f51"
SURFACE = json.loads((RELEASED / "surface.json").read_text())
EVER = datetime(2000, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC)
RESTART = datetime(2026, 1, 12, 4, tzinfo=UTC)
"""When each released daemon stopped, after four hours in control of `daemon.toml`."""
DEMO = "demo --hours 1"
"""test_commands.py runs the demo anyway, and checks its keys."""


def site_keys(annotation, prefix=""):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield (key := prefix + (field.alias or name))
            yield from site_keys(field.annotation, f"{key}.")
    for inner in get_args(annotation):
        yield from site_keys(inner, prefix)


def json_keys(value, prefix=""):
    """Dotted paths. The items of a list share one."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            yield from json_keys(inner, f"{prefix}{key}.")
    elif isinstance(value, list):
        for inner in value:
            yield from json_keys(inner, prefix)


def metric_names(text):
    """Each with the names of its labels."""
    samples = re.findall(r"^(mpcd_\w+)(\S*)", text, re.MULTILINE)
    return {":".join([name, *re.findall(r'(\w+)="', labels)]) for name, labels in samples}


def lost(released, today):
    return set(released.split()) - set(today)


def unpack(folder, release="cfe2f51"):
    for part in (RELEASED, RELEASED / release):
        shutil.copytree(part, folder, dirs_exist_ok=True)
    with closing(sqlite3.connect(folder / "daemon.sqlite")) as database:
        database.executescript((folder / "journal.sql").read_text())
    return folder


@pytest.fixture(params=RELEASES)
def folder(tmp_path, request):
    return unpack(tmp_path, request.param)


def test_the_library_has_the_same_names():
    for module, names in SURFACE["names"].items():
        for name in names.split():
            resolve_name(f"{module}:{name}")


@pytest.mark.parametrize("name", SURFACE["keywords"])
def test_a_function_of_the_library_takes_the_same_arguments(name):
    today = inspect.signature(getattr(library, name)).parameters.values()
    positional = [p.name for p in today if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert positional == SURFACE["positional"][name].split()
    groups = (get_args(p.annotation)[0] for p in today if p.kind is p.VAR_KEYWORD)
    shared = [keyword for group in groups for keyword in group.__annotations__]
    assert not lost(SURFACE["keywords"][name], [*shared, *(p.name for p in today)])


@pytest.mark.parametrize("name", ["own_rule.py", "replay.py", "notebook.ipynb"])
def test_an_example_runs(name, monkeypatch):
    """For an hour and with no search: test_examples.py checks the results of today's."""

    def briefly(study, *arguments, **keywords):
        return study(*arguments, **keywords | {"hours": 1, "method": "level", "iterations": 1})

    for study in (library.plan, library.replay):
        monkeypatch.setattr(library, study.__name__, partial(briefly, study))
    monkeypatch.chdir(RELEASED / "cfe2f51/examples")
    if name.endswith(".py"):
        runpy.run_path(name)
    else:
        cells = json.loads(Path(name).read_text())["cells"]
        exec("\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "code"), {})


def test_every_command_flag_and_method_is_still_there():
    commands = get_command(app).commands
    for name, flags in SURFACE["flags"].items():
        assert not lost(flags, (flag for p in commands[name].params for flag in p.opts)), name
    assert not lost(SURFACE["methods"], METHODS)


def test_every_key_of_the_site_file_is_still_there():
    assert not lost(" ".join(SURFACE["site_keys"].values()), site_keys(SiteFile))


@pytest.mark.parametrize(
    ("name", "tanks", "pumps"),
    [("example.toml", "valley hilltop", "W1 W2 B1 B2"), ("network.toml", "low hill", "A B C")],
)
def test_a_site_file_from_init_loads(folder, name, tanks, pumps):
    plant = load_site(folder / name).plant
    assert (list(plant.tank_names), list(plant.pumps)) == (tanks.split(), pumps.split())


@pytest.mark.parametrize("command", [own for own in SURFACE["json_keys"] if own != DEMO])
def test_a_command_prints_the_same_json_keys(command, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    effort = ["--iterations=1"] * command.startswith(("plan", "replay", "compare"))
    done = mpcd(*command.split(), *effort, "--json", cwd=unpack(tmp_path))
    assert done.returncode in (0, 1), done.stderr
    assert not lost(SURFACE["json_keys"][command], json_keys(json.loads(done.stdout)))


def test_every_record_of_the_journal_comes_back_whole(folder):
    with closing(sqlite3.connect(folder / "daemon.sqlite")) as database:
        query = "SELECT time_ms, kind, name, fields FROM records ORDER BY time_ms, id"
        stored = [(*row, json.loads(fields)) for *row, fields in database.execute(query)]
    with closing(Journal(folder / "daemon.sqlite", mend=True)) as journal:
        records = journal.read(sorted({kind for _, kind, *_ in stored}), *EVER)
    assert len(stored) > 500
    assert [(r.time.timestamp() * 1000, r.kind, r.name, r.fields) for r in records] == stored


def test_the_released_journal_has_a_statement(folder):
    found = json.loads(mpcd("savings", folder / "daemon.toml", "--json").stdout)
    assert found["hours"] >= 1 and found["share_in_control"] > 0.9 and found["kwh"] > 0
    assert found["saving_low"] <= found["saving"] <= found["saving_high"]


def run_for_an_hour(site, journal, start, volume_m3):
    """The daemon over OPC UA. Returns what each route served shortly before the end."""
    clock, served = SimulatedClock(start, start + timedelta(minutes=70)), {}
    demand = Profile(np.array([0, 7200]), site.typical_demand_m3h[None])
    problem = replace(site.problem(start, 7200, demand), initial_m3=site.plant.per_tank(volume_m3))
    plant = TablePlant(problem, clock, site.control.sample)

    async def visit():
        for section, routes in SURFACE["routes"].items():
            host, port = getattr(site.file, section).listen
            for route in routes.split():
                url = f"http://{host}:{port}{route}"
                served[route] = await asyncio.to_thread(urllib3.request, "GET", url, timeout=60)

    async def run():
        clock.at(start + timedelta(minutes=66), visit)
        async with plant_server(site, plant, site.opcua.endpoint):
            await daemon.run_daemon(site, clock, journal, asyncio.Event())

    asyncio.run(run())
    return served


def on_free_ports(path):
    changes = {(key, "listen"): f"127.0.0.1:{free_port()}" for key in ("status", "metrics")}
    changes["opcua", "endpoint"] = f"opc.tcp://127.0.0.1:{free_port()}"
    return load_site(path, changes).with_control(iterations=1)


@pytest.fixture(scope="module", params=RELEASES)
def upgraded(tmp_path_factory, request):
    """The released records, those that today's daemon adds to them, and what it serves."""
    site = on_free_ports(unpack(tmp_path_factory.mktemp("upgrade"), request.param) / "daemon.toml")
    with closing(Journal(site.journal_path)) as journal, pytest.MonkeyPatch.context() as patch:
        patch.setattr(daemon, "Worker", InProcess)
        old = journal.unsent("test", 10_000)[0]
        volume_m3 = {r.name: r.fields["volume_m3"] for r in old if r.kind == "tank"}
        served = run_for_an_hour(site, journal, RESTART, volume_m3)
        records = journal.unsent("test", 10_000)[0]
    assert records[: len(old)] == old
    return old, records[len(old) :], served


def test_the_daemon_carries_on_from_the_journal(upgraded):
    old, new, _ = upgraded

    def last(records, kind, field):
        return {r.name: r.fields[field] for r in records if r.kind == kind}

    assert {r.fields["ok"] for r in new if r.kind in ("cycle", "write")} == {True}
    assert any(r.fields["in_control"] for r in new if r.kind == "authority")
    # Without the old demand the forecast would be a guess, and hours run would start from 0.
    assert {r.fields["basis"] for r in new if r.kind == "forecast"} == {"hours"}
    before_h, after_h = last(old, "wear", "run_h"), last(new, "wear", "run_h")
    assert max(before_h.values()) > 1.2
    assert all(hours <= after_h[pump] <= hours + 2.2 for pump, hours in before_h.items())


def test_records_keep_their_kinds_and_fields(upgraded):
    old, new = ({(r.kind, field) for r in part for field in r.fields} for part in upgraded[:2])
    # Whether the guard has anything to hold back depends on the plan.
    assert {kind for kind, _ in old - new} <= {"guard"} - {kind for kind, _ in new}


def test_the_routes_serve_the_same_keys_and_metrics(upgraded):
    served = upgraded[2]
    assert {response.status for response in served.values()} == {200}
    assert not lost(SURFACE["status_keys"], json_keys(served["/status.json"].json()))
    assert not lost(SURFACE["metrics"], metric_names(served["/metrics"].data.decode()))
