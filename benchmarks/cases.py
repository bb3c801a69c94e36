"""The meshes, functions and points that are measured."""

import sys
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_mlp as dm
from tests.support.fem import random_function, to_dolfinx
from tests.support.meshes import SHARED, jiggled, shared_mesh, tolerance

Mesh = tuple[np.ndarray, np.ndarray]
ELEMENTS = {
    "P1": ("Lagrange", 1),
    "P2": ("Lagrange", 2),
    "P4": ("Lagrange", 4),
    "Nédélec": ("N1curl", 1),
}
PUBLIC = (
    "naca0012",
    "columbia-river",
    "letters-five-parts",
    "beams",
    "cylinder-in-box",
    "block-three-holes",
)
POINTS = 1_000_000
CHECKED_POINTS = 50_000


def graded(dim: int, n: int) -> Mesh:
    """A grid whose spacing shrinks geometrically toward a corner, over four orders of magnitude.

    Along the walls that meet there, its cells are stretched by as much.
    """
    points, cells = dm.kuhn_mesh(dim, n)
    return (1e4**points - 1) / (1e4 - 1), cells


def stretched(n: int) -> Mesh:
    """Triangles with an aspect ratio of 1e5, turned so that their boxes overlap."""
    points, cells = jiggled(2, n)
    return points @ np.array([[0.8, 0.6], [-0.6e-5, 0.8e-5]]), cells


# Unit squares and cubes of Kuhn simplices; "moved" ones have no two inner facets in one plane.
MESHES: dict[str, Callable[[], Mesh]] = {
    "square 10k": partial(dm.kuhn_mesh, 2, 71),
    "square 500k": partial(dm.kuhn_mesh, 2, 500),
    "moved square 500k": partial(jiggled, 2, 500),
    "square 5M": partial(dm.kuhn_mesh, 2, 1582),
    "cube 10k": partial(dm.kuhn_mesh, 3, 12),
    "cube 500k": partial(dm.kuhn_mesh, 3, 44),
    "moved cube 500k": partial(jiggled, 3, 44),
    "cube 5M": partial(dm.kuhn_mesh, 3, 95),
    "graded square 80k": partial(graded, 2, 200),
    "graded cube 80k": partial(graded, 3, 24),
    "stretched 20k": partial(stretched, 100),
} | {name: partial(shared_mesh, name) for name in PUBLIC if SHARED.is_dir()}


def function_on(mesh: Mesh, element: str) -> dolfinx.fem.Function:
    """A function with random DOF values, in one process."""
    return random_function(to_dolfinx(mesh, MPI.COMM_SELF), ELEMENTS[element])


def points_in(mesh: Mesh, kind: str, count: int = POINTS) -> tuple[np.ndarray, np.ndarray]:
    """Points in random order, and a cell that holds each.

    They are spread "evenly" over the domain, drawn "by cell", or "vertices".
    """
    (points, cells), rng = mesh, np.random.default_rng(0)
    if kind == "vertices":
        _, first = np.unique(cells, return_index=True)
        chosen = rng.choice(first, count)
        return points[cells.ravel()[chosen]], chosen // cells.shape[1]
    corners = points[cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    chosen = rng.choice(len(cells), count, p=volumes / volumes.sum() if kind == "evenly" else None)
    weights = rng.dirichlet(np.ones(cells.shape[1]), count)
    return np.einsum("ni,nij->nj", weights, corners[chosen]), chosen


def values_in(u: dolfinx.fem.Function, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """DOLFINx's values `(n, m)` in known `cells`, numbered as they were given."""
    numbers = np.argsort(u.function_space.mesh.topology.original_cell_index).astype(np.int32)
    return u.eval(padded(x), numbers[cells]).reshape(len(x), -1)


def check(
    what: str,
    mesh: Mesh,
    u: dolfinx.fem.Function,
    x: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
) -> None:
    """Exit unless all values are finite, and the first of them are those in the known `cells`."""
    expected = values_in(u, x[:CHECKED_POINTS], cells[:CHECKED_POINTS])
    error = np.abs(found[:CHECKED_POINTS].reshape(expected.shape) - expected).max()
    if not (error <= tolerance(mesh) * np.abs(expected).max() and np.isfinite(found).all()):
        sys.exit(f"{what} differs from DOLFINx by {error:.1e}, or has lost a point.")


def padded(x: np.ndarray) -> np.ndarray:
    """`x` with three columns."""
    if x.shape[1] == 3:
        return x
    wide = np.zeros((len(x), 3))
    wide[:, : x.shape[1]] = x
    return wide
