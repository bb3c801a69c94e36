"""Loads and saves on all ranks, while the last rank saves on its own: FOLDER."""

import sys

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.store.test_concurrent import before_call
from tests.store.test_save import network


def main(folder):
    comm, other = MPI.COMM_WORLD, network(7)
    with pytest.MonkeyPatch.context() as patch:
        if comm.rank == comm.size - 1:
            before_call(patch, "dolfinx_mlp.store.load.safe_open", lambda: other.save(folder))
        loaded = dm.load(folder, comm)
    np.testing.assert_allclose(loaded([0.5, 0.5]), 3.5)

    net = dm.load(f"{folder}-new", comm)
    with pytest.MonkeyPatch.context() as patch:
        if comm.rank == comm.size - 1:
            before_call(patch, "safetensors.numpy.save", lambda: other.save(folder))
        net.save(folder)


if __name__ == "__main__":
    main(sys.argv[1])
