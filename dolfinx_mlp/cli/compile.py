"""The command `compile`. It calls what most programs call, on each common kind of cell."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np

from dolfinx_mlp.api import load
from dolfinx_mlp.construct.hidden_layers import build_hidden_layers
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.evaluate.evaluator import MANY_POINTS
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.kernels.jit import COMPILE_VARIABLE, NOTICE
from dolfinx_mlp.kernels.products import apply_matrices, combine_rows
from dolfinx_mlp.kernels.threads import ranks_on_node
from dolfinx_mlp.mesh.cells import Cells, read_cells, with_geometry_degree
from dolfinx_mlp.mesh.kuhn import subcells
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.view import View
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes import HEXAHEDRON, QUADRILATERAL
from dolfinx_mlp.shapes.ordering import Ordering, symmetry_positions
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tables.fields import field_of_table
from dolfinx_mlp.terminal import ALREADY_SAID, progress, say_once
from dolfinx_mlp.tolerances import JUST_OUTSIDE

# Each has a shape, the cells along a side, and the order of its maps. The large meshes are beyond
# the processor's caches, as they must be for the points to be sorted.
CASES = [
    (simplex(2), 320, 0),
    (simplex(3), 42, 0),
    (simplex(1), 64, 0),
    (QUADRILATERAL, 8, 0),
    (HEXAHEDRON, 4, 0),
    (QUADRILATERAL, 8, 1),
    (HEXAHEDRON, 4, 1),
    (simplex(2), 8, 2),
    (simplex(3), 4, 2),
]
DEGREE = 2


def compile_kernels() -> None:
    """Compile the common kernels now. Under mpiexec, those for several ranks are among them."""
    os.environ[COMPILE_VARIABLE] = "1"
    ALREADY_SAID.add(NOTICE)
    team = Team()
    if ranks_on_node() > 1:
        from dolfinx_mlp.ranks.mpi import world_team

        team = world_team()
    tasks: list[Callable[[], None]] = [partial(_use_network, team, *case) for case in CASES]
    with progress("Compiling") as done:
        for number, task in enumerate([*tasks, _use_elements]):
            done(number / (len(tasks) + 1))
            task()
    say_once("The common kernels are compiled.")


def _cells(team: Team, shape: Shape, divisions: int, order: int) -> Cells:
    """This rank's share of the reference cell in small cells, bent if they have an `order`."""
    points = shape.coordinates(shape.exponents(divisions)) / divisions
    vertices = np.array_split(subcells(shape, divisions), team.size)[team.rank]
    if order:
        points = points * (1 + points[:, ::-1] / 8)
    cells = read_cells(points, vertices.astype(np.int32), shape=shape)
    if not (order or shape.is_simplex):
        cells = replace(cells, gaps=np.zeros(len(vertices)))
    return with_geometry_degree(cells, order)


def _use_network(team: Team, shape: Shape, divisions: int, order: int) -> None:
    cells = _cells(team, shape, divisions, order)
    hidden = build_hidden_layers(team, cells, Request(DEGREE, (), "auto", "auto", None))
    table = hidden.reordered(np.ones((len(cells.vertices), shape.lattice_size(DEGREE))))
    piecewise = hidden.fill([field_of_table(table, (), DEGREE)])
    partition = Partition.among(team, hidden.tables, hidden.plane_count)
    net = PartitionedNetwork(View.of(partition, piecewise))

    inner = np.random.default_rng(0).random((2 * MANY_POINTS, shape.dim)) / shape.dim
    x = np.vstack([inner[:100], cells.points[:100], 3 * inner[:100]])
    net(x[:1])
    net(inner)
    net.gradient(x)
    net(x, outside="nearest")
    net.distance(x)
    # Only a point just beside a curved cell needs the proof that it is outside.
    net(cells.points[:100] - JUST_OUTSIDE)
    net.probe(x)()
    with TemporaryDirectory() as folder:
        net.local.save(folder, time=0)
        whole = load(folder)
    if whole.has_layers:
        whole.forward(x[:1])


def _use_elements() -> None:
    """What reading a function's DOFs needs."""
    ordering = Ordering(np.zeros(1, np.int8), symmetry_positions(simplex(2), 1))
    for dtype in (np.int32, np.float64):
        ordering.apply(np.zeros((1, 3), dtype))
    combine_rows(np.ones((2, 2)), np.ones((2, 2)))
    apply_matrices(np.ones((1, 2, 2)), np.zeros(2, np.int32), np.ones((2, 2)))
