"""DOLFINx meshes from arrays, and their boundaries."""

from math import comb

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh

# A cell's shape and order, by its dimension and its number of nodes.
CELL_KINDS = {}
for order in range(1, 5):
    CELL_KINDS[2, comb(order + 2, 2)] = ("triangle", order)
    CELL_KINDS[2, (order + 1) ** 2] = ("quadrilateral", order)
    CELL_KINDS[3, comb(order + 3, 3)] = ("tetrahedron", order)
    CELL_KINDS[3, (order + 1) ** 3] = ("hexahedron", order)
# ParMETIS fails, and leaves the other ranks waiting, if no cell has a neighbour.
FEW_CELLS = 16


def distribute(points, cells, comm=MPI.COMM_WORLD):
    """The mesh of the first rank's `points` `(n, d)` and `cells` `(c, nodes)`. Collective."""
    dim = points.shape[1]
    shape, order = CELL_KINDS[dim, cells.shape[1]]
    variant = basix.LagrangeVariant.equispaced
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, order, variant, shape=(dim,)))
    mine = slice(None if comm.rank == 0 else 0)
    cells, points = np.ascontiguousarray(cells[mine], np.int64), np.ascontiguousarray(points[mine])

    def in_turn(*_):
        owners = graph.adjacencylist(np.arange(len(cells), dtype=np.int32)[:, None] % comm.size)
        return getattr(owners, "_cpp_object", owners)

    partitioner = in_turn if comm.bcast(len(cells)) <= FEW_CELLS else None
    return mesh.create_mesh(comm, cells=cells, x=points, e=element, partitioner=partitioner)


def on_boundary(value, where=lambda x: np.full(x.shape[1], True)):
    """The Dirichlet condition that takes the function `value` on the boundary, or a part of it."""
    space = value.function_space
    facet_dim = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, facet_dim, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, facet_dim, facets))
