import os
from pathlib import Path

import pytest
from hypothesis import settings
from mpi4py import MPI

# Test processes run side by side, so each keeps to one core.
os.environ["FIREDRAKE_ENRICH_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
