"""The hidden layers in factored form.

Every construction is a list of regions. A region is a cell, and one test on each of its facets.
Region `c` belongs to cell `c`; after the cells come the regions of single faces.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import compact, label_rows, runs
from dolfinx_mlp.mesh.boxes import BoxTree, boxes_around, build_tree, cell_boxes
from dolfinx_mlp.mesh.facets import sort_vertices
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.tables.description import Description
from dolfinx_mlp.tolerances import BOX_PADDING

# A region takes the points at which a facet's form is positive, not negative, or zero.
OPEN = 0
CLOSED = 1
ON_PLANE = 2


@dataclass(frozen=True, eq=False)
class Tables:
    """Hidden layers on a mesh, or a rank's part of them. No array is changed in place.

    Attributes:
        planes: `(planes, d + 2)`: `w`, `b` and `tol` of `t = w·x + b` and its dead zone.
        plane_ids: `(planes,)`, the same for one plane in every part.
        sides: `(cells, gate_count)`: twice each plane, plus one if `t` is negative in the cell.
        face_cells: `(faces,)`, ascending: the cell of each region after the cells' own.
        tests: `(regions, F)`.
        zones: `(cells,)`, the dead zones of mapped cells, which have no planes.
        radii, owns: `(cells, len(shape.ridges))`, if the rule has guards: the half-width of each
            vertex's or edge's guard, or zero for none; and whether the cell gives its value.
    """

    description: Description
    mesh: Mesh
    planes: Array
    plane_ids: Array
    sides: Array
    face_cells: Array
    tests: Array
    zones: Array | None = None
    radii: Array | None = None
    owns: Array | None = None

    @property
    def points(self) -> Array:
        return self.mesh.points

    @property
    def cells(self) -> Array:
        return self.mesh.cells

    @property
    def region_cells(self) -> Array:
        """The cell `(regions,)` of each region."""
        return np.concatenate([np.arange(len(self.cells), dtype=np.int32), self.face_cells])

    def cells_of(self, regions: Array) -> Array:
        """The cell `(n,)` of each of some `regions`."""
        if not len(self.face_cells):
            return regions
        faces = regions - len(self.cells)
        return np.where(faces < 0, regions, self.face_cells[faces.clip(min=0)])

    @property
    def region_widths(self) -> Array:
        """The second-layer neurons `(regions,)` of each region."""
        shape = self.description.shape
        neurons = self.description.neurons
        by_dim = np.array([neurons(dim) for dim in range(shape.dim + 1)])
        face_dims = shape.face_dims(self.tests[len(self.cells) :] != ON_PLANE)
        return np.concatenate([np.full(len(self.cells), by_dim[-1]), by_dim[face_dims]])

    @property
    def widths(self) -> tuple[int, int]:
        if self.radii is None:
            return 2 * len(self.planes), int(self.region_widths.sum())
        guard_count = sum(len(vertices) for _, _, vertices in self.guards())
        gates = 2 * self.description.dim * guard_count
        # A cell takes its part out of each guard, and the owner puts its own in.
        terms = (self.radii > 0).sum(axis=0) + np.count_nonzero(self.optional()["owns"], axis=0)
        shape = self.description.shape
        neurons = self.description.neurons
        on_edge = shape.face_dims(shape.ridges) == 1
        corrections = terms @ np.where(on_edge, neurons(1) + 2, 1)
        return 2 * len(self.planes) + gates, len(self.cells) * neurons(shape.dim) + int(corrections)

    def guards(self) -> Iterator[tuple[Array, Array, Array]]:
        """For vertices, then edges: their columns `(f,)` of `radii`, and their guards.

        Those are numbers `(cells, f)`, -1 for none, and the vertices `(guards, 1 or 2)` of each.
        """
        shape = self.description.shape
        welded = label_rows(self.points)[0].astype(np.int64)
        assert self.radii is not None
        for dim in range(shape.dim - 1):
            columns = np.flatnonzero(shape.face_dims(shape.ridges) == dim)
            corners = shape.vertices_on(shape.ridges[columns]).nonzero()[1].reshape(-1, dim + 1)
            numbers = np.full((len(self.cells), len(columns)), -1)
            guarded = self.radii[:, columns] > 0
            vertices = sort_vertices(self.points, self.cells[:, corners][guarded])[0]
            numbers[guarded], first = label_rows(welded[vertices])
            yield columns, numbers, vertices[first]

    def with_closed_boundary(self) -> "Tables":
        """The cells' regions alone, each with the facets that had regions of their own."""
        on_plane = self.tests[len(self.cells) :] == ON_PLANE
        count = len(self.cells)
        face, i = np.nonzero(on_plane & (on_plane.sum(axis=1, keepdims=True) == 1))
        tests = self.tests[:count].copy()
        tests[self.face_cells[face], i] = CLOSED
        return replace(self.without_faces(), tests=tests)

    def optional(self) -> dict[str, Array]:
        """The arrays, with a row for each cell, that only some networks have."""
        names = ("zones", "radii", "owns")
        arrays = {name: getattr(self, name) for name in names}
        return {name: array for name, array in arrays.items() if array is not None}

    def gate_tests(self, regions: Array | slice = slice(None)) -> Array:
        """The tests `(regions, gate_count)` on all planes of the regions' cells."""
        padding = ((0, 0), (0, self.description.codim))
        return np.pad(self.tests[regions], padding, constant_values=ON_PLANE)

    def gate_zones(self) -> Array:
        """The dead zones' half-widths as distances: of each facet, and then of each normal."""
        if self.zones is not None:
            return self.zones[:, None].repeat(self.tests.shape[1] + self.description.codim, axis=1)
        return plane_zones(self.planes).take(self.sides >> 1)

    def dead_zones(self) -> Array:
        """Those of the facets `(cells, F)`."""
        return self.gate_zones()[:, : self.tests.shape[1]]

    def dead_zones_of(self, cells: Array, places: Array | int) -> Array:
        """Those `(n,)` of one facet of each of the `cells` `(n,)`."""
        if self.zones is not None:
            return self.zones[cells]
        return plane_zones(self.planes[self.sides[cells, places] >> 1])

    def cell_boxes(self) -> Array:
        """Boxes `(cells, 2d)` that hold the cells and their dead zones."""
        padding = BOX_PADDING * np.maximum.reduce(list(self.gate_zones().T))
        if self.mesh.nodes is None:
            return cell_boxes(self.points, self.cells, padding)
        return boxes_around(self.mesh.maps.control_points(), padding)

    @cached_property
    def box_tree(self) -> BoxTree:
        """That of the `cell_boxes`, for points, planes and other meshes alike."""
        return build_tree(self.cell_boxes())

    def without_faces(self) -> "Tables":
        """The regions of the cells alone."""
        tests = self.tests[: len(self.cells)]
        return replace(self, face_cells=self.face_cells[:0], tests=tests, radii=None, owns=None)

    def regions_of(self, cells: Array) -> Array:
        """The regions of the `cells` themselves, and then those of their faces."""
        starts, counts = self._faces_of(cells)
        return np.concatenate([cells, len(self.cells) + runs(starts, counts)])

    def _faces_of(self, cells: Array) -> tuple[Array, Array]:
        """The first face region of each of `cells`, counted from zero, and how many it has."""
        # With another type, NumPy would copy all of `face_cells` to search in it.
        cells = cells.astype(self.face_cells.dtype, copy=False)
        starts = np.searchsorted(self.face_cells, cells)
        return starts, np.searchsorted(self.face_cells, cells, side="right") - starts

    def take(self, cells: Array) -> "Tables":
        """The part that belongs to the `cells`, in their order."""
        planes, cell_planes = compact(self.sides[cells] >> 1, len(self.planes))
        face_counts = self._faces_of(cells)[1]
        return Tables(
            self.description,
            self.mesh.take(cells),
            self.planes[planes],
            self.plane_ids[planes],
            2 * cell_planes + (self.sides[cells] & 1),
            np.repeat(np.arange(len(cells), dtype=np.int32), face_counts),
            self.tests[self.regions_of(cells)],
            **{name: array[cells] for name, array in self.optional().items()},
        )


def without_layers(description: Description, mesh: Mesh) -> Tables:
    """Tables for cells in which no point is ever looked for. They can carry fields."""
    count = len(mesh.cells)
    no_numbers = np.empty(0, np.int32)
    return Tables(
        description,
        mesh,
        planes=np.empty((0, description.dim + 2)),
        plane_ids=no_numbers,
        sides=np.empty((count, 0), np.int32),
        face_cells=no_numbers,
        tests=np.broadcast_to(np.int8(CLOSED), (count, mesh.shape.facet_count)),
        zones=np.broadcast_to(description.flatness, count),
    )


def plane_zones(planes: Array) -> Array:
    """The dead zones `(planes,)` as distances."""
    return planes[:, -1] / np.sqrt(sum(column**2 for column in planes.T[:-2]))
