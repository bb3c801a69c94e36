"""A rank's cells and tags, and what is worked out from them once: neighbours and maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array, Options
from dolfinx_mlp.kernels.groups import compact, hash_rows, label_rows
from dolfinx_mlp.mesh.faces import point_names
from dolfinx_mlp.mesh.facets import Facets, Matching, match_facets, measure_facets
from dolfinx_mlp.mesh.input_nodes import InputNodes, NodeLayout, join_input_nodes
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.tags import NO_TAG, TagName
from dolfinx_mlp.shapes.ordering import given_forms, lattice_ordering
from dolfinx_mlp.shapes.shape import Shape

CELL_ARRAYS = ("nodes", "cell_numbers", "order", "cell_tags", "facet_tags")


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells of one shape. The arrays are never changed in place.

    Attributes:
        points: `(vertices, d)`. Doubled nodes that differ by rounding are at one place here.
        cells: `(cells, V)`, in the order of `order_vertices`.
        degree: That of the cells' maps; zero if they are affine.
        nodes: For mapped cells, x `(cells, G, d)` on the lattice of that degree.
        cell_numbers: `(cells,)`, as the user gave them. Files of formats 1 and 2 have none.
        input_nodes: Files of formats 1 to 3 have none.
        order: With those: `(cells, V)`, the place that each vertex had in its cell as it was given.
        cell_tags, facet_tags: `(cells,)` and `(cells, F)`, with NO_TAG for none.
    """

    shape: Shape
    points: Array
    cells: Array
    degree: int = 0
    nodes: Array | None = None
    cell_numbers: Array | None = None
    input_nodes: InputNodes | None = None
    order: Array | None = None
    cell_tags: Array | None = None
    facet_tags: Array | None = None
    tag_names: tuple[TagName, ...] = ()

    def cell_arrays(self) -> dict[str, Array]:
        """The arrays, with a row for each cell, that only some meshes have."""
        arrays = {name: getattr(self, name) for name in CELL_ARRAYS}
        return {name: array for name, array in arrays.items() if array is not None}

    def bare(self) -> "Mesh":
        """Where the cells lie, and nothing of how the user knows them."""
        return Mesh(self.shape, self.points, self.cells, self.degree, self.nodes)

    def cell_nodes(self, cells: Array | slice = slice(None)) -> Array:
        """The points `(n, G, d)` that fix the maps of some cells: for affine ones, the vertices."""
        if self.nodes is None:
            return self.points.take(self.cells[cells], axis=0)
        return self.nodes[cells]

    def maps_of(self, cells: Array | slice) -> Maps:
        """The maps of some cells, affine ones too."""
        return Maps(self.shape, self.degree or 1, self.cell_nodes(cells))

    @cached_property
    def maps(self) -> Maps:
        return self.maps_of(slice(None))

    @cached_property
    def matching(self) -> Matching:
        """Which cells have the same `points` on a facet."""
        return match_facets(self.shape, self.points, self.cells)

    def facets(self) -> Facets:
        """The `matching` with normals and heights. Those are large, and quick to measure again."""
        slopes = None if self.nodes is None else self.maps.facet_slopes()
        return measure_facets(self.shape, self.points, self.cells, self.matching, slopes)

    @property
    def is_in_pieces(self) -> bool:
        return self.input_nodes is not None and len(self.input_nodes.layout.piece_starts) > 1

    def vertex_rows(self, cells: Array | slice = slice(None)) -> Array:
        """The row `(n, V)` of the `input_nodes` that each vertex of some cells is."""
        nodes = self.input_nodes
        assert nodes is not None and self.order is not None
        return input_vertices(nodes.layout, nodes.cells[cells], self.order[cells])

    def given_maps(self) -> Maps:
        """The maps with each cell's vertices in the order that they were given in."""
        assert self.order is not None
        degree = self.degree or 1
        ordering = lattice_ordering(self.shape, self.order, degree)
        return Maps(self.shape, degree, ordering.inverse().apply(self.cell_nodes()))

    def facet_tags_by_given_form(self) -> Array:
        """`facet_tags`, for that order of the vertices."""
        assert self.order is not None
        tags = np.full((len(self.cells), self.shape.facet_count), NO_TAG, np.int32)
        if self.facet_tags is not None:
            np.put_along_axis(tags, given_forms(self.shape, self.order), self.facet_tags, axis=1)
        return tags

    def facet_tags_as_given(self) -> Array:
        """`facet_tags`, with each cell's facets as DOLFINx has numbered them."""
        return self.facet_tags_by_given_form().take(self.shape.dolfinx_facets, axis=1)

    def vertex_names(self, is_periodic: bool = False) -> Array:
        """Hashes `(cells, V)` that are equal where cells share a node, and differ across a crack.

        Args:
            is_periodic: Give one name to the nodes that the topology takes for one vertex.
        """
        nodes = self.input_nodes
        if nodes is None or self.is_in_pieces:
            return point_names(self.points).take(self.cells)
        numbers = nodes.numbers
        if is_periodic and nodes.vertex_numbers is not None:
            numbers = nodes.vertex_numbers
        return hash_rows(numbers[:, None].copy(), 0).take(self.vertex_rows())

    def take(self, cells: Array) -> "Mesh":
        """The mesh of the `cells`, in their order."""
        vertices, renumbered = compact(self.cells[cells], len(self.points))
        taken: Options = {name: array[cells] for name, array in self.cell_arrays().items()}
        if self.input_nodes is not None:
            taken["input_nodes"] = self.input_nodes.take(cells)
        return replace(self, points=self.points[vertices], cells=renumbered, **taken)


def input_vertices(layout: NodeLayout, cells: Array, order: Array) -> Array:
    """The entries of `cells` `(n, G)` that are their vertices, in that `order` `(n, V)`."""
    return np.take_along_axis(cells.take(layout.corners, axis=1), order, axis=1)


def join_vertices(points: Sequence[Array], cells: Sequence[Array]) -> tuple[Array, Array]:
    """The distinct `points` of some parts, and their `cells` as rows of those."""
    shifted = []
    vertex_count = 0
    for own_points, own_cells in zip(points, cells, strict=True):
        shifted.append(own_cells + vertex_count)
        vertex_count += len(own_points)
    all_points = np.concatenate(points)
    labels, distinct = label_rows(all_points)
    return all_points[distinct], labels[np.concatenate(shifted)]


def join_meshes(parts: Sequence[Mesh]) -> Mesh:
    """The cells of all `parts`. Their points are merged where they are equal."""
    points, cells = join_vertices([part.points for part in parts], [part.cells for part in parts])
    joined: Options = {}
    for name in parts[0].cell_arrays():
        joined[name] = np.concatenate([part.cell_arrays()[name] for part in parts])
    input_nodes = [part.input_nodes for part in parts if part.input_nodes is not None]
    if input_nodes:
        joined["input_nodes"] = join_input_nodes(input_nodes)
    return replace(parts[0], points=points, cells=cells, **joined)
