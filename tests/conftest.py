import functools
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import ThreadpoolController

from sojourn.engine.cluster import embedded
from sojourn.ingest.spark import spark_session
from tests.bounds import SHIFT

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_report_header():
    return f"SOJOURN_TEST_SEED={SHIFT}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of one folder share fits and compiled kernels, so they stay in one process."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


thread_pools = functools.cache(ThreadpoolController)  # it finds the libraries that collection has loaded


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Threads of BLAS spin while they wait, which on busy cores makes small fits several times slower.

    The cluster's tests keep them, to show that a run here equals one in a process with other thread settings.
    """
    with thread_pools().limit(limits=None if item.path.parent.name == "cluster" else 1):
        return (yield)


@pytest.fixture(scope="session")
def service_log(tmp_path_factory):
    with (tmp_path_factory.mktemp("services") / "services.log").open("ab", buffering=0) as log:
        yield log


@pytest.fixture(scope="session")
def spark(service_log):
    """One real Spark for all tests, since starting one takes many seconds."""
    with spark_session("local[2]", rows=0, log=service_log) as session:
        yield session


@pytest.fixture(scope="session")
def client(service_log):
    """A real Dask cluster of two worker processes."""
    with embedded(2, service_log) as connected:
        yield connected


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and example jobs."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "examples").is_dir():
        pytest.skip("the real data in ../shared is not here")
    return folder
