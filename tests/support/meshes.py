"""Meshes as `(points, cells)`, and points on all their subsimplices."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay

import dolfinx_mlp as dm

SHARED = Path(__file__).parents[3] / "shared" / "meshes"
NO_SHARED_MESHES = "the folder of public meshes is absent"
FLAT_OR_SOLID = [
    "cook-membrane",
    "square-one-hole",
    "coax-tiny",
    "naca0012",
    "columbia-river",
    "letters-five-parts",
    "channel-z0",
    "beams",
    "block-three-holes",
    "elbow",
    "cylinder-in-box",
]
CONSTRUCTIONS = [
    "auto",
    "half-open",
    "interior",
    "zero-skeleton",
    "prescribed-skeleton",
    "watertight",
    "averaged",
]
# These promise a continuous function's value at every point of any mesh.
POINTWISE = ["auto", "prescribed-skeleton", "averaged"]


def shared_mesh(name):
    if not SHARED.is_dir():
        pytest.skip(NO_SHARED_MESHES)
    with np.load(SHARED / f"{name}.npz") as file:
        return file["points"], file["cells"]


def delaunay(dim, count, seed=0):
    """An unstructured mesh of the unit cube."""
    inner = np.random.default_rng(seed).uniform(0.05, 0.95, (count, dim))
    points = np.vstack([list(product([0.0, 1.0], repeat=dim)), inner])
    if dim == 1:
        order = np.argsort(points[:, 0])
        return points, np.column_stack([order[:-1], order[1:]])
    cells = Delaunay(points).simplices
    return points, cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]


def jiggled(dim, n, amount=0.15, seed=0):
    """A well-shaped mesh of the unit cube with no two inner facets in one plane."""
    points, cells = dm.kuhn_mesh(dim, n)
    noise = np.random.default_rng(seed).uniform(-amount, amount, points.shape) / n
    return points + noise * ((points > 0) & (points < 1)), cells


def without(mesh, removed):
    """The mesh less the cells whose centroids satisfy `removed`."""
    points, cells = mesh
    return points, cells[~removed(points[cells].mean(axis=1))]


def with_holes(dim, holes, amount=0.15):
    """A cube with `holes` holes, which in 3D are tunnels."""
    n = 2 * holes + 1

    def in_hole(x):
        return (np.floor(n * x[:, 0]) % 2 == 1) & (np.floor(n * x[:, 1]) == 1)

    return jiggled(dim, n, amount)[0], without(dm.kuhn_mesh(dim, n), in_hole)[1]


def spiral(length=60, width=3):
    grid = np.indices((length + 1, width + 1)).reshape(2, -1).T
    angle = 5 * np.pi * grid[:, 0] / length
    radius = 1 + angle / 3 + grid[:, 1] / width
    corner = np.flatnonzero((grid < [length, width]).all(axis=1))[:, None]
    paths = np.array([[0, 1, width + 2], [0, width + 1, width + 2]])
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return points, (corner[:, None] + paths).reshape(-1, 3)


def side_by_side(*meshes):
    """One mesh of several, which share no vertex numbers."""
    starts = np.cumsum([0] + [len(points) for points, _ in meshes])
    cells = [cells + start for (_, cells), start in zip(meshes, starts, strict=False)]
    return np.vstack([points for points, _ in meshes]), np.vstack(cells)


def cross(dim):
    """Two bars that overlap near (0.3, 0.3), away from all their vertices and facets' centroids."""
    points, cells = dm.kuhn_mesh(dim, 1)
    bar = points * [1, 0.01, 0.01][:dim] + [0, 0.295, 0][:dim]
    return side_by_side((bar, cells), (bar[:, [1, 0, 2][:dim]], cells))


def shuffled(mesh, seed=0):
    """The same mesh with its points, its cells and each cell's vertices in random order."""
    rng, (points, cells) = np.random.default_rng(seed), mesh
    order = rng.permutation(len(points))
    return points[order], rng.permuted(np.argsort(order)[rng.permutation(cells)], axis=1)


def subsimplices(cells, dim):
    """The distinct subsimplices `(s, dim + 1)`, and how many cells have each."""
    picks = list(combinations(range(cells.shape[1]), dim + 1))
    faces = np.sort(cells[:, picks].reshape(-1, dim + 1), axis=1)
    return np.unique(faces, axis=0, return_counts=True)


def points_on(points, simplices, seed=0):
    """One random point well inside each of `simplices`."""
    weights = np.random.default_rng(seed).uniform(0.2, 1, simplices.shape)
    return np.einsum("si,sij->sj", weights / weights.sum(axis=1, keepdims=True), points[simplices])


def everywhere(mesh):
    """A point on every vertex, edge, facet and cell."""
    points, cells = mesh
    return np.vstack([points_on(points, subsimplices(cells, j)[0]) for j in range(cells.shape[1])])


def resolution(mesh):
    """The largest ratio, over cells, of one ulp of the coordinates to the smallest height."""
    points, cells = mesh
    corners = points[cells][..., : cells.shape[1] - 1]
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([slopes, slopes.sum(axis=2, keepdims=True)], axis=2)
    ulps = np.spacing(np.abs(corners).max(axis=(1, 2)))
    return (ulps * np.linalg.norm(slopes, axis=1).max(axis=1)).max()


def tolerance(mesh):
    return 1e-12 + 100 * resolution(mesh)


def polynomial(mesh, degree, seed=0):
    """A random polynomial `(n, d) -> (n,)` of order one on the mesh, and nowhere near zero."""
    low, size = mesh[0].min(axis=0), np.ptp(mesh[0], axis=0)
    size = np.where(size > 0, size, 1)
    slopes = np.random.default_rng(seed).uniform(-1, 1, (len(low), degree)) / len(low)
    return lambda x: 2 + np.prod(0.3 + (x - low) / size @ slopes, axis=1)


def incident_values(mesh, values, degree, x):
    """By brute force, each cell's polynomial `(n, cells)` at `x`; NaN where it does not hold it."""
    points, cells = mesh
    dim, corners = points.shape[1], points[cells]
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    local = np.einsum("nck,ckj->ncj", x[:, None] - corners[:, 0], inverse)
    powers = np.round(degree * dm.lattice(dim, degree)[:, 1:])

    def monomials(at):
        return np.prod(at[..., None, :] ** powers, axis=-1)

    coefficients = np.linalg.solve(monomials(dm.lattice(dim, degree)[:, 1:]), values.T).T
    holds = (local.min(axis=2) > -1e-9) & (local.sum(axis=2) < 1 + 1e-9)
    return np.where(holds, (monomials(local) * coefficients).sum(axis=2), np.nan)


def near_faces(mesh, count, rng):
    """Points inside cells, from 0 to 1e7 ulps from one of their vertices or edges."""
    points, cells = mesh
    corners = points[rng.permuted(cells[rng.integers(len(cells), size=count)], axis=1)]
    along = rng.choice([0, 1], count) * 10 ** (-14 * rng.random(count) ** 4)
    base = corners[:, 0] + along[:, None] * (corners[:, 1] - corners[:, 0])
    weights = rng.dirichlet(np.full(cells.shape[1], 0.5), count)
    inward = np.einsum("ni,nij->nj", weights, corners) - base
    ulps = (10 ** rng.uniform(0, 7, count) - 1) * np.spacing(np.abs(corners).max(axis=(1, 2)))
    return base + (ulps / np.linalg.norm(inward, axis=1)).clip(max=1)[:, None] * inward
