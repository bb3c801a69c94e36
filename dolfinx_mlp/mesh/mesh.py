"""A rank's cells, and what is worked out from them once: their neighbours and their maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import compact, label_rows
from dolfinx_mlp.mesh.facets import Facets, Matching, match_facets, measure_facets
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.shape import Shape


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells of one shape. The arrays are never changed in place.

    Attributes:
        points: `(vertices, d)`.
        cells: `(cells, V)`, in the order of `order_vertices`.
        degree: That of the cells' maps; zero if they are affine.
        nodes: For mapped cells, x `(cells, G, d)` on the lattice of that degree.
        cell_numbers: `(cells,)`, as the user gave them. Files of formats 1 and 2 have none.
    """

    shape: Shape
    points: Array
    cells: Array
    degree: int = 0
    nodes: Array | None = None
    cell_numbers: Array | None = None

    def cell_arrays(self) -> dict[str, Array]:
        """The arrays, with a row for each cell, that only some meshes have."""
        arrays = {name: getattr(self, name) for name in ("nodes", "cell_numbers")}
        return {name: array for name, array in arrays.items() if array is not None}

    def bare(self) -> "Mesh":
        """Where the cells lie, and nothing of how the user knows them."""
        return Mesh(self.shape, self.points, self.cells, self.degree, self.nodes)

    def cell_nodes(self, cells: Array | slice = slice(None)) -> Array:
        """The points `(n, G, d)` that fix the maps of some cells: for affine ones, the vertices."""
        if self.nodes is None:
            return self.points.take(self.cells[cells], axis=0)
        return self.nodes[cells]

    @cached_property
    def maps(self) -> Maps:
        """The maps of the cells, affine ones too."""
        return Maps(self.shape, self.degree or 1, self.cell_nodes())

    @cached_property
    def matching(self) -> Matching:
        """Which cells have the same `points` on a facet."""
        return match_facets(self.shape, self.points, self.cells)

    def facets(self) -> Facets:
        """The `matching` with normals and heights. Those are large, and quick to measure again."""
        slopes = None if self.nodes is None else self.maps.facet_slopes()
        return measure_facets(self.shape, self.points, self.cells, self.matching, slopes)

    def take(self, cells: Array) -> "Mesh":
        """The mesh of the `cells`, in their order."""
        vertices, renumbered = compact(self.cells[cells], len(self.points))
        rows = {name: array[cells] for name, array in self.cell_arrays().items()}
        return replace(self, points=self.points[vertices], cells=renumbered, **rows)  # type: ignore[arg-type]


def join_meshes(parts: Sequence[Mesh]) -> Mesh:
    """The cells of all `parts`. Their points are merged where they are equal."""
    cells = []
    vertex_count = 0
    for part in parts:
        cells.append(part.cells + vertex_count)
        vertex_count += len(part.points)
    points = np.concatenate([part.points for part in parts])
    labels, distinct = label_rows(points)
    rows = {}
    for name in parts[0].cell_arrays():
        rows[name] = np.concatenate([part.cell_arrays()[name] for part in parts])
    return replace(parts[0], points=points[distinct], cells=labels[np.concatenate(cells)], **rows)  # type: ignore[arg-type]
