import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from mpi4py import MPI

# Test processes run side by side, so each keeps to one core.
os.environ["FIREDRAKE_ENRICH_THREADS"] = "1"
# PyOP2 keeps the finished kernels. Loopy's own cache of the steps on the way only costs time.
os.environ.setdefault("LOOPY_NO_CACHE", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection():
    # Irksome refuses to load once UFL has been at work, and breaks UFL's lhs if it comes before Firedrake.
    import firedrake  # noqa: F401
    import irksome  # noqa: F401


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the long checks")


def is_long(item):
    for marker in item.iter_markers("long"):
        if not marker.args or item.callspec.id in marker.args:
            return True
    return False


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=[item for item in items if is_long(item)])
        items[:] = [item for item in items if not is_long(item)]


def pytest_collection_finish():
    import petsctools
    from pyop2.compilation import set_default_compiler

    # Or PyOP2 asks the compiler for its name and version again for each kernel.
    set_default_compiler(petsctools.get_petscvariables()["CC"])
    # Code generation makes millions of small objects, and each collection would walk through all of torch too.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.barrier()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        # The other rank may be waiting for this one in a collective call.
        os.write(2, f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
    return report
