import logging
from contextlib import ExitStack
from shelve import Shelf
from unittest.mock import patch

import pytest
from asyncua.server.internal_server import InternalServer
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

import forks
import servers
from mpcd import child
from mpcd.tuning import tune_process

tune_process()
pytest.register_assert_rewrite("drills")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Otherwise it draws on the literals of whatever is imported, and each worker has other examples.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(autouse=True)
def _usual_log_levels():
    """A command that is run in this process sets them."""
    for name in ("mpcd", "mpcd_adapters"):
        logging.getLogger(name).setLevel(logging.NOTSET)
    logging.getLogger().setLevel(logging.WARNING)


_start_fresh, child._start = child._start, forks.ForkedChild


@pytest.fixture
def fresh_children(monkeypatch):
    """Each `Child` is a new interpreter, as it is outside the tests."""
    monkeypatch.setattr(child, "_start", _start_fresh)


@pytest.fixture
def plans_in_process(monkeypatch):
    """A replay plans in the test's own process, which is quicker and sees the test's patches."""
    monkeypatch.setattr("mpcd.studies.replay.run.SavedPlans", lambda *_: None)


def pytest_sessionfinish():
    forks.stop()


@pytest.fixture(scope="session", autouse=True)
def shelved_address_space(tmp_path_factory):
    """Otherwise asyncua spends a second on the standard nodes of each server."""
    load = InternalServer.load_standard_address_space
    name, nodes = tmp_path_factory.mktemp("opcua") / "nodes", {}

    async def from_shelf(server, _):
        with patch("shelve.open", lambda *_, **__: Shelf(nodes)):
            await load(server, name)
        name.touch()  # which tells asyncua that the shelf is filled

    with patch.object(InternalServer, load.__name__, from_shelf):
        yield


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="session")
def influxd(tmp_path_factory):
    with servers.influxd(tmp_path_factory.mktemp("influxd"), servers.free_port()) as server:
        yield server


@pytest.fixture(scope="session")
def victoria(tmp_path_factory):
    with servers.victoria_metrics(tmp_path_factory.mktemp("victoria")) as url:
        yield url


@pytest.fixture(scope="session")
def node_plc(tmp_path_factory):
    """node-opcua is slow to start, so the tests take turns on one PLC, each with its own tags."""
    with servers.node_plc(tmp_path_factory.mktemp("plc"), {}, servers.free_port()) as plc:
        yield plc.with_tags
