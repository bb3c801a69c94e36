"""DOLFINx meshes from arrays, and their boundaries."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh


def distribute(points, cells):
    """The mesh of the first rank's `points` `(n, d)` and `cells` `(c, d + 1)`. Collective."""
    comm, dim = MPI.COMM_WORLD, points.shape[1]
    shape = {2: "triangle", 3: "tetrahedron"}[dim]
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    mine = slice(None if comm.rank == 0 else 0)
    cells, points = np.ascontiguousarray(cells[mine], np.int64), np.ascontiguousarray(points[mine])
    return mesh.create_mesh(comm, cells=cells, x=points, e=element)


def on_boundary(value, where=lambda x: np.full(x.shape[1], True)):
    """The Dirichlet condition that takes the function `value` on the boundary, or a part of it."""
    space = value.function_space
    facet_dim = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, facet_dim, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, facet_dim, facets))
