"""Unstructured meshes as `(points, cells)`, made without a mesh generator."""

import numpy as np
from scipy.spatial import Delaunay

PLATE = np.array([2.0, 1.0])
# The x and y of each centre, and the radius.
HOLES = np.array([[0.42, 0.60, 0.19], [0.98, 0.30, 0.12], [1.52, 0.62, 0.15]])
CHANNEL = np.array([2.2, 0.41])
# The x and y of its centre, and its radius.
CYLINDER = np.array([0.2, 0.2, 0.05])


def plate_with_holes(spacing):
    """Triangles with sides of about `spacing` in the rectangle `PLATE`, less the `HOLES`."""
    counts = np.round(PLATE / spacing / [1, np.sqrt(3) / 2]).astype(int)
    grid = np.indices(counts + 1).reshape(2, -1).T
    on_rim = ((grid == 0) | (grid == counts)).any(axis=1)
    staggered = grid + np.outer(grid[:, 1] % 2 - 0.5, [0.5, 0])
    shaken = staggered + np.random.default_rng(0).uniform(-0.17, 0.17, grid.shape)
    inner = shaken[~on_rim] / counts * PLATE
    rings = [[x, y] + r * _circle(round(8 * r / spacing) + 4) for x, y, r in HOLES]
    clear = _distance_to_holes(inner) > spacing / 2
    points = np.vstack([grid[on_rim] / counts * PLATE, *rings, inner[clear]])
    cells = Delaunay(points).simplices
    return points, cells[_distance_to_holes(points[cells].mean(axis=1)) > 0]


def channel_with_cylinder():
    """Triangles in the rectangle `CHANNEL` around the `CYLINDER`, which are smallest there."""
    sectors = 28
    growth = 1 + np.sqrt(3) * np.pi / sectors
    rings = np.arange(7)[:, None]
    radii = CYLINDER[2] * growth**rings
    around = (CYLINDER[:2] + radii[..., None] * _circle(sectors, shift=rings / 2)).reshape(-1, 2)
    steps = np.linspace(0, 1, 45)
    grid = np.meshgrid(0.7 * steps + 0.3 * steps**2, np.linspace(0, 1, 12))
    grid = CHANNEL * np.reshape(grid, (2, -1)).T
    is_clear = np.linalg.norm(grid - CYLINDER[:2], axis=1) > 1.15 * radii.max()
    points = np.vstack([around, grid[is_clear]])
    cells = Delaunay(points).simplices
    return points, cells[(cells >= sectors).any(axis=1)]


def graded_ring(radius, sectors):
    """Triangles between the unit circle and about `radius`, which grow with their distance."""
    growth = 1 + np.sqrt(3) * np.pi / sectors
    rings = np.arange(np.ceil(np.log(radius) / np.log(growth)) + 1)[:, None]
    points = (growth ** rings[..., None] * _circle(sectors, shift=rings / 2)).reshape(-1, 2)
    cells = Delaunay(points).simplices
    return points, cells[(cells >= sectors).any(axis=1)]


def _circle(count, shift=0):
    angles = 2 * np.pi * (np.arange(count) + shift) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def _distance_to_holes(x):
    return (np.linalg.norm(x[:, None] - HOLES[:, :2], axis=2) - HOLES[:, 2]).min(axis=1)
