"""The factored form of a network, from which layers, values and files all come.

Every construction is a list of regions. A region is a cell, one test on each of its facets, and a
polynomial. Region `c` belongs to cell `c`; after the cells come the regions of single faces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb, prod
from typing import Literal

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.groups import compact, label_rows
from dolfinx_mlp.limits import check_cell_count
from dolfinx_mlp.mesh.boxes import cell_boxes
from dolfinx_mlp.mesh.faces import canonical_order, face_codes
from dolfinx_mlp.mesh.facets import find_facets
from dolfinx_mlp.tolerances import BOX_PADDING, DOF_ROUNDING

CHUNK_ENTRIES = 2**20

# A region takes the points whose barycentric coordinate is positive, not negative, or zero.
OPEN, CLOSED, ON_PLANE = 0, 1, 2

# The value on the skeleton: one incident cell's; zero; the mean of overlapping cells, by a
# division; that mean held in regions of faces; or data that the user gave for those regions.
Skeleton = Literal["cell", "zero", "overlap", "mean", "given"]


@dataclass(frozen=True)
class Description:
    """What all parts of one network have in common.

    Attributes:
        levels: The constant values of the coordinates past `dim`, for a mesh that had more.
        flatness: How far such a coordinate may be from its level, or from zero, within the mesh.
    """

    dim: int
    degree: int
    value_shape: tuple[int, ...]
    construction: str
    skeleton: Skeleton
    basis: str
    levels: tuple[float, ...]
    flatness: float

    @property
    def value_size(self) -> int:
        return prod(self.value_shape)

    def neurons(self, dim: int) -> int:
        """The second-layer neurons of a region of dimension `dim`."""
        return comb(dim + self.degree, dim) * (2 if self.basis == "signed" else 1)


@dataclass(frozen=True)
class CellDofs:
    """How the cells' lattice values follow from a function's DOFs.

    Attributes:
        indices: `(cells, n)`, global DOF numbers.
        values: `(cells, n)`, the DOFs' values.
        matrices: `(kinds, M·m, n)`, from a cell's DOFs to its lattice values.
        kinds: `(cells,)`, each cell's matrix.
        size: The number of DOFs in the whole vector.
    """

    indices: Array
    values: Array
    matrices: Array
    kinds: Array
    size: int

    def apply(self, cells: slice) -> tuple[Array, Array]:
        """The lattice values `(cells, M·m)` that the map gives, and the size of their terms."""
        matrices, values = self.matrices[self.kinds[cells]], self.values[cells, :, None]
        return (matrices @ values)[..., 0], (np.abs(matrices) @ np.abs(values))[..., 0]

    def take(self, cells: Array) -> "CellDofs":
        used, kinds = compact(self.kinds[cells], len(self.matrices))
        return CellDofs(
            self.indices[cells], self.values[cells], self.matrices[used], kinds, self.size
        )


@dataclass(frozen=True)
class Tables:
    """A network, or a rank's part of one. The arrays are never changed in place.

    Attributes:
        points: `(vertices, d)`.
        cells: `(cells, d + 1)`, with vertices in lexicographic order of their coordinates.
        planes: `(planes, d + 2)`: `w`, `b` and `tol` of `t = w·x + b` and its dead zone.
        plane_ids: `(planes,)`, the same for one plane in every part.
        sides: `(cells, d + 1)`: twice the facet's plane, plus one if `t` is negative in the cell.
        face_cells: `(faces,)`, ascending: the cell of each region after the cells' own.
        tests: `(regions, d + 1)`.
        values: `(regions, M, m)`, each region's polynomial on the lattice of its cell.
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

    @property
    def region_cells(self) -> Array:
        """The cell `(regions,)` of each region."""
        return np.concatenate([np.arange(len(self.cells), dtype=np.int32), self.face_cells])

    @property
    def region_widths(self) -> Array:
        """The second-layer neurons `(regions,)` of each region."""
        dim = self.description.dim
        by_dim = np.array([self.description.neurons(j) for j in range(dim + 1)])
        face_dims = dim - (self.tests[len(self.cells) :] == ON_PLANE).sum(axis=1)
        return np.concatenate([np.full(len(self.cells), by_dim[dim]), by_dim[face_dims]])

    @property
    def widths(self) -> tuple[int, int]:
        return 2 * len(self.planes), int(self.region_widths.sum())

    def dead_zones(self) -> Array:
        """The dead zones' half-widths `(cells, d + 1)`, as distances."""
        scales = np.sqrt((self.planes[:, :-2] ** 2).sum(axis=1))
        return (self.planes[:, -1] / scales).take(self.sides >> 1)

    def cell_boxes(self) -> Array:
        """Boxes `(cells, 2d)` that hold the cells and their dead zones."""
        zones = np.maximum.reduce(list(self.dead_zones().T))
        return cell_boxes(self.points, self.cells, BOX_PADDING * zones)

    def with_cell_values(self, values: Array) -> "Tables":
        """The same hidden layers with new `values` `(cells, M, m)`, on the cells' faces too."""
        if len(self.face_cells):
            values = np.concatenate([values, values[self.face_cells]])
        return replace(self, values=values, dofs=None)

    def take(self, cells: Array) -> "Tables":
        """The part that belongs to the distinct `cells`, in their order."""
        starts = np.searchsorted(self.face_cells, cells)
        counts = np.searchsorted(self.face_cells, cells, side="right") - starts
        faces = np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        regions = np.concatenate([cells, len(self.cells) + faces])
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
        )


def dof_misfit(tables: Tables, dofs: CellDofs) -> float:
    """How far, beyond rounding, `dofs` miss the cells' values, as a share of their terms."""
    heights = np.abs(find_facets(tables.points, tables.cells).heights)
    allowed = np.minimum(DOF_ROUNDING + 100 * (tables.dead_zones() / heights).max(axis=1), 0.1)
    worst, step = 0.0, CHUNK_ENTRIES // prod(dofs.matrices.shape[1:]) + 1
    for start in range(0, len(tables.cells), step):
        cells = slice(start, min(start + step, len(tables.cells)))
        mapped, terms = dofs.apply(cells)
        values = tables.values[cells].reshape(mapped.shape)
        sizes = np.maximum(terms, np.abs(values)).max(axis=1, initial=1e-290)
        misses = np.abs(mapped - values).max(axis=1) / sizes
        worst = max(worst, misses[misses > allowed[cells]].max(initial=0))
    return float(worst)


def checked_dofs(tables: Tables, dofs: CellDofs) -> CellDofs:
    """`dofs`, unless they give another function than the `tables` hold."""
    if misfit := dof_misfit(tables, dofs):
        raise InputError(
            f"The map from DOFs misses this network's own values by {misfit:.1e} of their size; "
            "net(x) is not affected. If release 0.1 saved it, convert the function and save it "
            "again. Otherwise interpolate the function into a Lagrange or DG space."
        )
    return dofs


def join(parts: Sequence[Tables]) -> Tables:
    """The sum of the networks of disjoint `parts`, with shared vertices and planes merged."""
    check_cell_count(sum(len(part.cells) for part in parts), parts[0].description.dim)

    def stack(field: str) -> Array:
        return np.concatenate([getattr(part, field) for part in parts])

    def stack_indices(field: str, pool: str, step: int = 1) -> Array:
        starts = np.cumsum([0] + [step * len(getattr(part, pool)) for part in parts]).tolist()
        return np.concatenate([getattr(part, field) + starts[i] for i, part in enumerate(parts)])

    def stack_regions(field: str) -> Array:
        halves = [np.split(getattr(part, field), [len(part.cells)]) for part in parts]
        return np.concatenate([half[i] for i in (0, 1) for half in halves])

    points, plane_ids, sides = (
        stack("points"),
        stack("plane_ids"),
        stack_indices("sides", "planes", 2),
    )
    vertex_labels, vertices = label_rows(points)
    plane_labels, planes = label_rows(plane_ids[:, None])
    return Tables(
        parts[0].description,
        points[vertices],
        vertex_labels[stack_indices("cells", "points")],
        stack("planes")[planes],
        plane_ids[planes],
        2 * plane_labels[sides >> 1] + (sides & 1),
        stack_indices("face_cells", "cells"),
        stack_regions("tests"),
        stack_regions("values"),
        _join_dofs([part.dofs for part in parts if part.dofs]),
    )


def _join_dofs(parts: Sequence[CellDofs]) -> CellDofs | None:
    if not parts:
        return None
    starts = np.cumsum([0] + [len(part.matrices) for part in parts]).tolist()
    return CellDofs(
        np.concatenate([part.indices for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.matrices for part in parts]),
        np.concatenate([part.kinds + starts[i] for i, part in enumerate(parts)]),
        parts[0].size,
    )


def canonical(tables: Tables) -> Tables:
    """`tables` with regions and planes in an order that no partition or numbering changes."""
    tables = tables.take(canonical_order(tables.points, tables.cells))
    cell_count, cell_planes = len(tables.cells), tables.sides.ravel() >> 1
    faces = np.lexsort([face_codes(tables.tests[cell_count:] != ON_PLANE), tables.face_cells])
    regions = np.concatenate([np.arange(cell_count), cell_count + faces])
    labels, first = label_rows(cell_planes.astype(np.int64)[:, None])
    return replace(
        tables,
        planes=tables.planes[cell_planes[first]],
        plane_ids=np.arange(len(first)),
        sides=2 * labels.reshape(tables.sides.shape) + (tables.sides & 1),
        tests=tables.tests[regions],
        values=tables.values[regions] if len(faces) else tables.values,
    )


def without_faces(tables: Tables) -> Tables:
    """The regions of the cells alone."""
    count = len(tables.cells)
    return replace(
        tables,
        face_cells=tables.face_cells[:0],
        tests=tables.tests[:count],
        values=tables.values[:count],
    )
