import gc
import os

import pytest
from asyncua import Server
from hybridloop.simulator import write_example
from threadpoolctl import threadpool_limits

from .support import LAG, LAG_SERVICE, manipulated, measured, service_text, write
from .tank import TANK, bundle


def pytest_collection_finish():
    gc.freeze()  # The collector need not search the imported libraries again and again.


@pytest.fixture(scope="session", autouse=True)
def _shelved_standard_nodes(tmp_path_factory):
    """Each server would spend a second on building them. Those in processes of their own still do."""
    shelf, init = tmp_path_factory.mktemp("nodes") / "standard", Server.init

    async def from_shelf(server):
        await init(server, shelf)
        shelf.touch()  # asyncua looks for this name, to which Python's simplest database adds a suffix.

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Server, "init", from_shelf)
        yield


@pytest.fixture(scope="session", autouse=True)
def _shared_solver_cache(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    os.environ["HYBRIDLOOP_SOLVER_CACHE"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "solvers"
    )
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # The tests already fill the cores. One that wants workers asks for them.
    with threadpool_limits(1):
        yield


@pytest.fixture
def tanks(tmp_path):
    """The three-tank example, with the true equations as the service's model."""
    write_example(tmp_path)
    service = tmp_path / "service.toml"
    service.write_text(service.read_text().replace('"bundles/v1"', '"plant.toml"').partition("[http]")[0])
    return tmp_path


@pytest.fixture
def lag(tmp_path):
    """A small linear plant and its service file."""
    write(tmp_path / "plant.toml", LAG)
    write(tmp_path / "service.toml", LAG_SERVICE)
    return tmp_path


@pytest.fixture
def tank(tmp_path):
    write(tmp_path / "plant.toml", TANK + '[constants]\nk = 1.0\n[algebraics]\nq = { equals = "k * h^0.6" }')
    tables = measured("y") + manipulated("u", "max_move = 0.2") + "[controlled.y]\nsetpoint = 1.5\ntest_step = 0.3\n"
    write(tmp_path / "service.toml", service_text(tables, horizon=15).replace("plant.toml", "first"))
    bundle(tmp_path / "first", 1.0)
    return tmp_path
