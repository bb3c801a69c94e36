"""How much of each cell the cuts have found in the other mesh."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cuts.overlap import CHUNK_PIECES, Overlap
from dolfinx_mlp.cuts.straight import convex_pieces, pieces_per_cell
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.tolerances import CUT_ROUNDING, FLAT_FACET


class Coverage(NamedTuple):
    """For each cell `(cells,)`: its straight volume, how much is covered, and their rounding."""

    volumes: Array
    covered: Array
    roundings: Array

    @property
    def is_partial(self) -> Array:
        return self.covered < self.volumes - self.roundings

    @property
    def is_doubled(self) -> Array:
        return self.covered > self.volumes + self.roundings


def coverage_of(
    mesh: Mesh, divisions: int, covered: Array, zone: float, is_mapped: bool
) -> Coverage:
    """That of cells each of whose facets may be a `zone` away from its place.

    Args:
        is_mapped: Whether either mesh is, so that facets which count as flat may not quite be.
    """
    count = len(mesh.cells)
    dim = mesh.shape.dim
    volumes = np.empty(count)
    roundings = np.empty(count)
    share = CUT_ROUNDING + is_mapped * dim * mesh.shape.facet_count * FLAT_FACET
    step = CHUNK_PIECES[dim] // pieces_per_cell(mesh, divisions) + 1
    for start in range(0, count, step):
        cells = np.arange(start, min(start + step, count))
        own, gradients = convex_pieces(mesh, cells, divisions).measured
        # A facet's area is at most d times the volume over the height.
        steepness = np.nan_to_num(np.abs(gradients).reshape(len(own), -1), posinf=0)
        areas = dim * own * (steepness @ np.ones(steepness.shape[1]))
        volumes[cells] = own.reshape(len(cells), -1).sum(axis=1)
        roundings[cells] = share * volumes[cells] + zone * areas.reshape(len(cells), -1).sum(axis=1)
    return Coverage(volumes, covered, roundings)


def add_volumes(overlap: Overlap, covered: tuple[Array, Array]) -> None:
    """Add the volumes of an `overlap` to what is `covered` of its cells in the two meshes."""
    for side, straight in enumerate((overlap.first, overlap.second)):
        volumes = np.bincount(overlap.rows(side), overlap.volumes, len(straight.cells))
        covered[side][straight.cells] += volumes
