"""DOLFINx meshes and functions for tests that run alike on any number of ranks."""

import os
import subprocess
import sys
from functools import cache
from itertools import combinations

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfinx_mlp.read.compat import geometry_dofmap

COMM = MPI.COMM_WORLD
SHAPES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def to_dolfinx(mesh, comm=COMM, ghost_mode=dolfinx.mesh.GhostMode.shared_facet, owners=None):
    """`owners` gives each cell's rank; by default the graph partitioner does."""
    points, cells = mesh
    element = basix.ufl.element(
        "Lagrange", SHAPES[cells.shape[1] - 1], 1, shape=points.shape[1:], dtype=points.dtype
    )
    mine = slice(None if comm.rank == 0 else 0)

    def by_owner(*_):
        ranks = dolfinx.graph.adjacencylist(np.asarray(owners, np.int32)[mine, None])
        return getattr(ranks, "_cpp_object", ranks)

    return dolfinx.mesh.create_mesh(
        comm,
        cells=cells[mine].astype(np.int64),
        x=points[mine],
        e=ufl.Mesh(element),
        partitioner=partitioner(ghost_mode) if owners is None else by_owner,
    )


def partitioner(ghost_mode, links=2):
    try:
        return dolfinx.mesh.create_cell_partitioner(ghost_mode, links)
    except TypeError:
        return dolfinx.mesh.create_cell_partitioner(ghost_mode)


@cache
def has_p2_on_prisms():
    """Some DOLFINx crash in making that space, so another process tries it."""
    code = (
        "from mpi4py import MPI; from dolfinx import fem, mesh;"
        "domain = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType.prism);"
        "fem.functionspace(domain, ('Lagrange', 2))"
    )
    # Without the launcher's variables, that process is no rank of this job.
    launcher = ("PMI", "OMPI_", "PRTE_", "HYDI_", "MPI_LOCAL")
    alone = {name: value for name, value in os.environ.items() if not name.startswith(launcher)}
    return (
        subprocess.run([sys.executable, "-c", code], env=alone, capture_output=True).returncode == 0
    )


def curvable(*cells):
    """Those kinds of `cells` of which this DOLFINx can make a mesh of the second order."""
    return [cell for cell in cells if cell != "prism" or has_p2_on_prisms()]


def possible(domain, degree):
    """`degree`, unless this DOLFINx would crash in making a continuous space of it on prisms."""
    is_limited = domain.topology.cell_type.name == "prism" and not has_p2_on_prisms()
    return min(degree, 1) if is_limited else degree


def random_function(domain, element, dtype=np.float64, seed=0):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, element), dtype=dtype)
    rng = np.random.default_rng([seed, domain.comm.rank])
    u.x.array[:] = rng.uniform(-1, 1, len(u.x.array))
    if np.iscomplexobj(u.x.array):
        u.x.array[:] += 1j * rng.uniform(-1, 1, len(u.x.array))
    u.x.scatter_forward()
    return u


def owned_corners(domain):
    """The vertices `(cells, d + 1, 3)` of this rank's cells."""
    dim = domain.topology.dim
    return domain.geometry.x[geometry_dofmap(domain)[: domain.topology.index_map(dim).size_local]][
        :, : dim + 1
    ]


def face_centres(dim):
    """The barycentric centre of every subsimplex of a cell; the cell's own is last."""
    faces = [f for size in range(1, dim + 2) for f in combinations(range(dim + 1), size)]
    return np.array([np.isin(range(dim + 1), face) / len(face) for face in faces])


def sample(u, barycentric):
    """Points `(n, 3)` of every owned cell, and that cell's value of `u`, by `Function.eval`."""
    corners = owned_corners(u.function_space.mesh)
    x = (barycentric @ corners).reshape(-1, 3).astype(corners.dtype)
    cells = np.repeat(np.arange(len(corners), dtype=np.int32), len(barycentric))
    values = u.eval(x, cells) if len(x) else np.empty(0, u.x.array.dtype)
    return x, values.reshape(len(x), *u.ufl_shape)


def sample_expression(domain, expression, barycentric, dtype=np.float64):
    """The same for a UFL expression."""
    corners, reference = owned_corners(domain), barycentric[:, 1:].copy()
    options = {"table_rtol": 1e-15, "table_atol": 1e-15}
    compiled = dolfinx.fem.Expression(
        expression, reference, comm=domain.comm, dtype=dtype, form_compiler_options=options
    )
    values = compiled.eval(domain, np.arange(len(corners), dtype=np.int32))
    x = (barycentric @ corners).reshape(-1, 3)
    return x, values.reshape(len(x), *expression.ufl_shape)


def inner_points(dim, count=3):
    return np.random.default_rng(1).dirichlet(np.full(dim + 1, 3), count)


def from_all_ranks(array, comm=COMM):
    return np.concatenate(comm.allgather(array))


def global_vector(u):
    return from_all_ranks(u.x.array[: u.x.index_map.size_local * u.x.block_size])
