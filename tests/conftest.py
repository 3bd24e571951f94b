from contextlib import ExitStack
from unittest.mock import patch

import pytest
from asyncua.server.internal_server import InternalServer
from hypothesis import HealthCheck, settings

import servers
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


@pytest.fixture(scope="session", autouse=True)
def shelved_address_space(tmp_path_factory):
    """Otherwise asyncua spends a second on the standard nodes of each server."""
    load = InternalServer.load_standard_address_space
    shelf = tmp_path_factory.mktemp("opcua") / "nodes"

    async def from_shelf(server, _):
        await load(server, shelf)
        shelf.touch()  # asyncua looks for this name, which not every dbm writes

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


@pytest.fixture
def node_plc(tmp_path, cleanup):
    def start(tags, port=None):
        return cleanup.enter_context(servers.node_plc(tmp_path, tags, port or servers.free_port()))

    return start
