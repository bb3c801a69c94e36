"""The tables of several parts as one, and an order for them that no partition changes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.limits import check_cell_count
from dolfinx_mlp.mesh.faces import canonical_order
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.tables.dofs import CellDofs
from dolfinx_mlp.tables.factored import ON_PLANE, Tables


def join(parts: Sequence[Tables]) -> Tables:
    """The sum of the networks of disjoint `parts`, with shared vertices and planes merged."""
    check_cell_count(sum(len(part.cells) for part in parts), parts[0].tests.shape[1])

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
        **{name: stack(name) for name in parts[0].optional()},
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
