"""`sample` and `locate` against `net(x)`, at a million points."""

from functools import partial

from mpi4py import MPI

import dolfinx_mlp as dm
from benchmarks.cases import MESHES, POINTS, function_on
from benchmarks.evaluation import threads
from benchmarks.measure import best_times, print_row, start_table
from tests.support.cells import bent, grid
from tests.support.fem import random_function

NAMES = ("square 10k", "square 500k", "cube 500k", "graded square 80k", "block-three-holes")
# Each has a shape, the cells along a side, and an order.
MAPPED = {"curved triangles": ("triangle", 71, 2), "mapped hexahedra": ("hexahedron", 22, 1)}


def functions():
    for name in NAMES:
        if name in MESHES:
            yield name, function_on(MESHES[name](), "P2")
    for name, (cell, n, order) in MAPPED.items():
        yield name, random_function(grid(cell, n, bent, order, comm=MPI.COMM_SELF), ("P", 2))


def main() -> None:
    start_table("P2, one thread: time against that of net(x)", "Mesh", "`sample`", "`locate`")
    for name, u in functions():
        net = dm.convert(u).assemble()
        x = net.sample(POINTS, seed=0)
        calls = {
            "values": partial(net, x),
            "sample": partial(net.sample, POINTS),
            "locate": partial(net.locate, x),
        }
        with threads(1):
            values, sample, locate = best_times(calls, rounds=4).values()
        print_row(name, sample / values, locate / values)
