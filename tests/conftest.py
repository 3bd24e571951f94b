from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

import servers
from mpcd.garbage import collect_less_often

collect_less_often()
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
