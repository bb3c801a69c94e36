"""The factored form of a network, from which layers, values and files all come.

Every construction is a list of regions. A region is a cell, one test on each of its facets, and a
polynomial. Region `c` belongs to cell `c`; after the cells come the regions of single faces.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import compact, label_rows, runs
from dolfinx_mlp.mesh.boxes import boxes_around, cell_boxes
from dolfinx_mlp.mesh.facets import Facets, find_facets, sort_vertices
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.tables.description import Description
from dolfinx_mlp.tables.dofs import CellDofs
from dolfinx_mlp.tolerances import BOX_PADDING, DOF_ROUNDING, SENSITIVITY

# A region takes the points at which a facet's form is positive, not negative, or zero.
OPEN, CLOSED, ON_PLANE = 0, 1, 2


@dataclass(frozen=True)
class Tables:
    """A network, or a rank's part of one. The arrays are never changed in place.

    Attributes:
        points: `(vertices, d)`.
        cells: `(cells, V)`, in the order of `order_vertices`.
        planes: `(planes, d + 2)`: `w`, `b` and `tol` of `t = w·x + b` and its dead zone.
        plane_ids: `(planes,)`, the same for one plane in every part.
        sides: `(cells, gate_count)`: twice each plane, plus one if `t` is negative in the cell.
        face_cells: `(faces,)`, ascending: the cell of each region after the cells' own.
        tests: `(regions, F)`.
        values: `(regions, M, m)`, each region's polynomial on the lattice of its cell.
        nodes, zones: In place of planes, for mapped cells: x `(cells, G, d)` on the lattice of the
            geometry's degree, and the dead zones `(cells,)`.
        radii, owns: `(cells, len(shape.ridges))`, if the rule has guards: the half-width of each
            vertex's or edge's guard, or zero for none; and whether the cell gives its value.
    """

    description: Description
    points: Array
    cells: Array
    planes: Array
    plane_ids: Array
    sides: Array
    face_cells: Array
    tests: Array
    values: Array
    dofs: CellDofs | None = None
    nodes: Array | None = None
    zones: Array | None = None
    radii: Array | None = None
    owns: Array | None = None

    @property
    def region_cells(self) -> Array:
        """The cell `(regions,)` of each region."""
        return np.concatenate([np.arange(len(self.cells), dtype=np.int32), self.face_cells])

    @property
    def region_widths(self) -> Array:
        """The second-layer neurons `(regions,)` of each region."""
        shape, neurons = self.description.shape, self.description.neurons
        by_dim = np.array([neurons(dim) for dim in range(shape.dim + 1)])
        face_dims = shape.face_dims(self.tests[len(self.cells) :] != ON_PLANE)
        return np.concatenate([np.full(len(self.cells), by_dim[-1]), by_dim[face_dims]])

    @property
    def widths(self) -> tuple[int, int]:
        if self.radii is None:
            return 2 * len(self.planes), int(self.region_widths.sum())
        gates = sum(2 * self.description.dim * len(first) for _, _, first in self.guards())
        # A cell takes its part out of each guard, and the owner puts its own in.
        terms = (self.radii > 0).sum(axis=0) + np.count_nonzero(self.optional()["owns"], axis=0)
        shape, neurons = self.description.shape, self.description.neurons
        on_edge = shape.face_dims(shape.ridges) == 1
        corrections = terms @ np.where(on_edge, neurons(1) + 2, 1)
        return 2 * len(self.planes) + gates, len(self.cells) * neurons(shape.dim) + int(corrections)

    def guards(self) -> Iterator[tuple[Array, Array, Array]]:
        """For vertices, then edges: their columns `(f,)` of `radii`, and their guards.

        Those are numbers `(cells, f)`, -1 for none, and the vertices `(guards, 1 or 2)` of each.
        """
        shape, welded = self.description.shape, label_rows(self.points)[0].astype(np.int64)
        assert self.radii is not None
        for dim in range(shape.dim - 1):
            columns = np.flatnonzero(shape.face_dims(shape.ridges) == dim)
            corners = shape.vertices_on(shape.ridges[columns]).nonzero()[1].reshape(-1, dim + 1)
            numbers, guarded = (
                np.full((len(self.cells), len(columns)), -1),
                self.radii[:, columns] > 0,
            )
            vertices = sort_vertices(self.points, self.cells[:, corners][guarded])[0]
            numbers[guarded], first = label_rows(welded[vertices])
            yield columns, numbers, vertices[first]

    def with_closed_boundary(self) -> "Tables":
        """The cells' regions alone, each with the facets that had regions of their own."""
        on_plane, count = self.tests[len(self.cells) :] == ON_PLANE, len(self.cells)
        face, i = np.nonzero(on_plane & (on_plane.sum(axis=1, keepdims=True) == 1))
        tests = self.tests[:count].copy()
        tests[self.face_cells[face], i] = CLOSED
        return replace(self.without_faces(), tests=tests)

    def optional(self) -> dict[str, Array]:
        """The arrays, with a row for each cell, that only some networks have."""
        arrays = {name: getattr(self, name) for name in ("nodes", "zones", "radii", "owns")}
        return {name: array for name, array in arrays.items() if array is not None}

    def gate_tests(self, regions: Array | slice = slice(None)) -> Array:
        """The tests `(regions, gate_count)` on all planes of the regions' cells."""
        padding = ((0, 0), (0, self.description.codim))
        return np.pad(self.tests[regions], padding, constant_values=ON_PLANE)

    def maps(self) -> Maps:
        """The maps of the cells, affine ones too."""
        nodes = self.points[self.cells] if self.nodes is None else self.nodes
        return Maps(self.description.shape, self.description.geometry_degree or 1, nodes)

    def facets(self) -> Facets:
        """The cells' facets, found anew."""
        slopes = None if self.nodes is None else self.maps().facet_slopes()
        return find_facets(self.description.shape, self.points, self.cells, slopes)

    def gate_zones(self) -> Array:
        """The dead zones' half-widths as distances: of each facet, and then of each normal."""
        if self.zones is not None:
            return self.zones[:, None].repeat(self.tests.shape[1] + self.description.codim, axis=1)
        return plane_zones(self.planes).take(self.sides >> 1)

    def dead_zones(self) -> Array:
        """Those of the facets `(cells, F)`."""
        return self.gate_zones()[:, : self.tests.shape[1]]

    def cell_boxes(self) -> Array:
        """Boxes `(cells, 2d)` that hold the cells and their dead zones."""
        padding = BOX_PADDING * np.maximum.reduce(list(self.gate_zones().T))
        if self.nodes is None:
            return cell_boxes(self.points, self.cells, padding)
        return boxes_around(self.maps().control_points(), padding)

    def with_cell_values(self, values: Array) -> "Tables":
        """The same hidden layers with new `values` `(cells, M, m)`, on the cells' faces too."""
        if len(self.face_cells):
            values = np.concatenate([values, values[self.face_cells]])
        return replace(self, values=values, dofs=None)

    def without_faces(self) -> "Tables":
        """The regions of the cells alone."""
        tests, values = self.tests[: len(self.cells)], self.values[: len(self.cells)]
        cells_alone = replace(self, face_cells=self.face_cells[:0], tests=tests, values=values)
        return replace(cells_alone, radii=None, owns=None)

    def take(self, cells: Array) -> "Tables":
        """The part that belongs to the distinct `cells`, in their order."""
        starts = np.searchsorted(self.face_cells, cells)
        counts = np.searchsorted(self.face_cells, cells, side="right") - starts
        regions = np.concatenate([cells, len(self.cells) + runs(starts, counts)])
        vertices, renumbered = compact(self.cells[cells], len(self.points))
        planes, cell_planes = compact(self.sides[cells] >> 1, len(self.planes))
        return Tables(
            self.description,
            self.points[vertices],
            renumbered,
            self.planes[planes],
            self.plane_ids[planes],
            2 * cell_planes + (self.sides[cells] & 1),
            np.repeat(np.arange(len(cells), dtype=np.int32), counts),
            self.tests[regions],
            self.values[regions],
            self.dofs and self.dofs.take(cells),
            **{name: array[cells] for name, array in self.optional().items()},
        )


def plane_zones(planes: Array) -> Array:
    """The dead zones `(planes,)` as distances."""
    return planes[:, -1] / np.sqrt(sum(column**2 for column in planes.T[:-2]))


def dof_misfit(tables: Tables, dofs: CellDofs) -> float:
    """How far, beyond rounding, `dofs` miss the cells' values, as a share of their terms."""
    blur = (tables.dead_zones() / np.abs(tables.facets().heights)).max(axis=1)
    misses = dofs.misses(tables.values)
    return float(misses[misses > np.minimum(DOF_ROUNDING + SENSITIVITY * blur, 0.1)].max(initial=0))


def checked_dofs(tables: Tables, dofs: CellDofs) -> CellDofs:
    """`dofs`, unless they give another function than the `tables` hold."""
    if misfit := dof_misfit(tables, dofs):
        raise InputError(
            f"The map from DOFs misses this network's own values by {misfit:.1e} of their size; "
            "net(x) is not affected. If release 0.1 saved it, convert the function and save it "
            "again. Otherwise interpolate the function into a Lagrange or DG space."
        )
    return dofs
