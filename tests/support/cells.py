"""Small DOLFINx meshes of every kind of cell, and DOLFINx's values on all their faces."""

from inspect import signature
from itertools import permutations
from math import prod

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from tests.support.fem import COMM, partitioner
from tests.support.meshes import NO_SHARED_MESHES, SHARED

DIMS = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
}
TURN = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]


def geometry_element(cell, degree, gdim, dtype=np.float64):
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", cell, degree, variant, shape=(gdim,), dtype=dtype)


def create(cell, degree, points, cells, comm=COMM, links=2):
    mine, ghosts = slice(None if comm.rank == 0 else 0), dolfinx.mesh.GhostMode.shared_facet
    # Unless told of a branch, DOLFINx may give each rank its own copy of the facet and its DOFs.
    # The ghost cells then contradict their owners.
    can_tell = "max_facet_to_cell_links" in signature(dolfinx.mesh.create_mesh).parameters
    return dolfinx.mesh.create_mesh(
        comm,
        cells=np.array(cells[mine], np.int64),
        x=points[mine],
        e=ufl.Mesh(geometry_element(cell, degree, points.shape[1], points.dtype)),
        partitioner=partitioner(ghosts if can_tell or links == 2 else type(ghosts).none, links),
        **{"max_facet_to_cell_links": links} if can_tell else {},
    )


def _symmetries(cell):
    """The orders of the vertices that an affine map gives."""
    vertices = basix.geometry(basix.CellType[cell])
    orders = np.array(list(permutations(range(len(vertices)))))
    affine = np.column_stack([vertices, np.ones(len(vertices))])
    moved = vertices[orders]
    return orders[np.abs(affine @ np.linalg.pinv(affine) @ moved - moved).max(axis=(1, 2)) < 1e-9]


def grid(cell, n, move, degree=1, hole=False, comm=COMM):
    """The unit cube's `n` cells a side, with vertices in random orders, and nodes at `move(x)`."""
    dim, kind = DIMS[cell], dolfinx.mesh.CellType[cell]
    make = getattr(dolfinx.mesh, f"create_unit_{['interval', 'square', 'cube'][dim - 1]}")
    unit = make(MPI.COMM_SELF, *[n] * dim, *[kind] * (dim > 1))
    corners = nodes_of(unit)[..., :dim]
    if hole:
        corners = corners[(np.abs(corners.mean(axis=1)[:, :2] - 0.5) > 0.5 / n).any(axis=1)]
    orders = np.random.default_rng(0).choice(_symmetries(cell), len(corners))
    corners = np.take_along_axis(corners, orders[..., None], axis=1)
    linear, own = (geometry_element(cell, k, 1).basix_element for k in (1, degree))
    steps = np.round(n * degree * linear.tabulate(0, own.points)[0, ..., 0] @ corners)
    points, cells = np.unique(steps.reshape(-1, dim) + 0, axis=0, return_inverse=True)
    return create(cell, degree, move(points / (n * degree)), cells.reshape(len(steps), -1), comm)


def nodes_of(domain):
    from dolfinx_mlp.read.compat import geometry_dofmap

    count = domain.topology.index_map(domain.topology.dim).size_local
    return domain.geometry.x[geometry_dofmap(domain)[:count]]


def sheared(x):
    dim = x.shape[1]
    return x @ (np.eye(dim) + 0.3 * TURN[:dim, :dim]) + 0.2


def tilted(x):
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) @ TURN + 0.1


def bent(x):
    return x + 0.11 * np.sin(3.5 * np.roll(x, 1, axis=1) + 2.5 * x + 1)


def domed(x):
    return np.column_stack([x, 0.5 * np.sin(2 * x[:, 0] + 0.3) * np.cos(1.5 * x[:, -1])])


def helix(x):
    return np.column_stack([np.cos(5 * x), np.sin(5 * x), x])


def truss(comm=COMM):
    points = np.array([[0, 0], [1, 0], [2, 0], [0.5, 0.9], [1.5, 0.8]])
    bars = np.array([[0, 1], [2, 1], [0, 3], [3, 1], [1, 4], [4, 2], [3, 4]])
    return create("interval", 1, points, bars, comm, links=4)


def skin(cell, comm=COMM):
    """The facet submesh of a cube's whole boundary."""
    cube = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2, dolfinx.mesh.CellType[cell])
    cube.topology.create_connectivity(2, 3)
    facets = dolfinx.mesh.exterior_facet_indices(cube.topology)
    return dolfinx.mesh.create_submesh(cube, 2, facets)[0]


AFFINE = {
    "quadrilaterals": lambda **o: grid("quadrilateral", 3, sheared, hole=True, **o),
    "hexahedra": lambda **o: grid("hexahedron", 2, sheared, **o),
    "prisms": lambda **o: grid("prism", 2, sheared, **o),
}
EMBEDDED = {
    "truss": truss,
    "beam": lambda **o: grid("interval", 7, helix, **o),
    "shell": lambda **o: grid("triangle", 3, domed, **o),
    "wall": lambda **o: grid("quadrilateral", 3, tilted, hole=True, **o),
    "skin": lambda **o: skin("tetrahedron", **o),
}
MAPPED = {
    "skewed quadrilaterals": lambda **o: grid("quadrilateral", 3, bent, hole=True, **o),
    "warped hexahedra": lambda **o: grid("hexahedron", 2, bent, **o),
    "warped prisms": lambda **o: grid("prism", 2, bent, **o),
    "curved intervals": lambda **o: grid("interval", 4, bent, 2, **o),
    "curved triangles": lambda **o: grid("triangle", 3, bent, 2, hole=True, **o),
    "cubic quadrilaterals": lambda **o: grid("quadrilateral", 2, bent, 3, **o),
    "curved tetrahedra": lambda **o: grid("tetrahedron", 2, bent, 2, **o),
    "curved hexahedra": lambda **o: grid("hexahedron", 2, bent, 2, **o),
    "curved beam": lambda **o: grid("interval", 5, helix, 3, **o),
    "curved shell": lambda **o: grid("triangle", 3, domed, 2, **o),
    "warped shell": lambda **o: grid("quadrilateral", 3, domed, **o),
}
KINDS = AFFINE | EMBEDDED | MAPPED


def shared_cells(name, comm=COMM):
    if not SHARED.is_dir():
        pytest.skip(NO_SHARED_MESHES)
    with np.load(SHARED / "cells" / f"{name}.npz") as file:
        return create(
            str(file["cell_type"]), int(file["degree"]), file["points"], file["cells"], comm
        )


def reference_points(domain, inner_only=False):
    """A point on every vertex, edge and facet of the reference cell, then two inside it."""
    kind, rng = basix.CellType[domain.topology.cell_type.name], np.random.default_rng(2)
    *faces, (whole,) = basix.topology(kind)
    faces = [] if inner_only else [face for alike in faces for face in alike]
    weights = [(rng.uniform(1, 4, len(face)), face) for face in [*faces, whole, whole]]
    points = np.array([w @ basix.geometry(kind)[face] / w.sum() for w, face in weights])
    return points


def sample(domain, expression, points=None, dtype=np.float64):
    """Positions `(n, gdim)` and values `(n, *shape)` at reference `points` of the owned cells."""
    points = reference_points(domain) if points is None else points
    x, shape = ufl.SpatialCoordinate(domain), expression.ufl_shape
    entries = [*x, *(expression[i] if i else expression for i in np.ndindex(shape))]
    options = {"table_rtol": 1e-15, "table_atol": 1e-15}
    compiled = dolfinx.fem.Expression(
        ufl.as_vector(entries), points, comm=domain.comm, dtype=dtype, form_compiler_options=options
    )
    cells = np.arange(len(nodes_of(domain)), dtype=np.int32)
    table = compiled.eval(domain, cells).reshape(-1, len(x) + prod(shape))
    return table[:, : len(x)].real.copy(), table[:, len(x) :].reshape(len(table), *shape)


def inside(domain, expression, **options):
    return sample(domain, expression, reference_points(domain, inner_only=True), **options)
