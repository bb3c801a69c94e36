"""The tests in this folder run on one rank, and again under mpiexec."""

import shutil
import tempfile
from pathlib import Path

import pytest

from tests.support.fem import COMM


@pytest.fixture
def common_folder():
    """A temporary folder with the same name on all ranks."""
    folder = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    yield folder
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(folder)


def pytest_exception_interact(report):
    # The other ranks would wait for this one in their next collective call.
    if COMM.size > 1:
        print(f"\nrank {COMM.rank}: {report.nodeid}\n{report.longreprtext}", flush=True)
        COMM.Abort(1)
