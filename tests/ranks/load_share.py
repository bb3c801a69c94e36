"""Loads FOLDER on all ranks, and prints how many cells each rank read and how many it kept."""

import sys

from mpi4py import MPI

import numpy as np

import dolfinx_mlp as dm
from dolfinx_mlp.store import load
from tests.support.internals import tables_of
from tests.support.meshes import everywhere, with_holes
from tests.support.witness import same_hidden_layers

comm, read, from_block = MPI.COMM_WORLD, [], load.from_block
load.from_block = lambda arrays, contents: (
    read.append(len(arrays["sides"])) or from_block(arrays, contents)
)
try:
    net = dm.load(sys.argv[1], comm)
except dm.Error as error:
    print(f"refused: {error}", flush=True)
    sys.exit()
counts = comm.gather([sum(read), len(tables_of(net).cells)])
whole, x = dm.load(sys.argv[1]), everywhere(with_holes(3, 2))[comm.rank :: 2]
np.testing.assert_allclose(net(x), whole(x), atol=1e-13)
assert same_hidden_layers(net.assemble().layers(), whole.layers())
assert net.widths == whole.widths
assert "dolfinx" not in sys.modules
if comm.rank == 0:
    print(counts)
