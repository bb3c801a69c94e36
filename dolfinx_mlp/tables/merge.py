"""Several parts of a network as one, and an order for them that no partition changes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.limits import check_cell_count
from dolfinx_mlp.mesh.faces import canonical_order
from dolfinx_mlp.mesh.mesh import join_meshes
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.tables.dofs import join_maps
from dolfinx_mlp.tables.factored import ON_PLANE, Tables
from dolfinx_mlp.tables.fields import Field
from dolfinx_mlp.tables.piecewise import Piecewise


def join(parts: Sequence[Piecewise]) -> Piecewise:
    """The sum of the networks of disjoint `parts`, none of whose fields has a formula."""
    tables = [part.tables for part in parts]
    fields = []
    for place in range(len(parts[0].fields)):
        fields.append(_join_fields([part.fields[place] for part in parts], tables))
    return Piecewise(join_tables(tables), tuple(fields), parts[0].value_shape)


def join_tables(parts: Sequence[Tables]) -> Tables:
    """The cells of all `parts`, with shared vertices and planes merged."""
    check_cell_count(sum(len(part.cells) for part in parts), parts[0].tests.shape[1])

    sides = []
    face_cells = []
    plane_count = 0
    cell_count = 0
    for part in parts:
        sides.append(part.sides + 2 * plane_count)
        face_cells.append(part.face_cells + cell_count)
        plane_count += len(part.planes)
        cell_count += len(part.cells)

    planes = np.concatenate([part.planes for part in parts])
    plane_ids = np.concatenate([part.plane_ids for part in parts])
    plane_labels, distinct_planes = label_rows(plane_ids[:, None])
    all_sides = np.concatenate(sides)
    optional = {}
    for name in parts[0].optional():
        optional[name] = np.concatenate([part.optional()[name] for part in parts])
    return Tables(
        description=parts[0].description,
        mesh=join_meshes([part.mesh for part in parts]),
        planes=planes[distinct_planes],
        plane_ids=plane_ids[distinct_planes],
        sides=2 * plane_labels[all_sides >> 1] + (all_sides & 1),
        face_cells=np.concatenate(face_cells),
        tests=_stack_regions([part.tests for part in parts], parts),
        **optional,
    )


def _stack_regions(arrays: Sequence[Array], parts: Sequence[Tables]) -> Array:
    """The rows of all parts' cells, and then any rows of their faces."""
    of_cells = []
    of_faces = []
    for array, part in zip(arrays, parts, strict=True):
        of_cells.append(array[: len(part.cells)])
        of_faces.append(array[len(part.cells) :])
    return np.concatenate(of_cells + of_faces)


def _join_fields(fields: Sequence[Field], parts: Sequence[Tables]) -> Field:
    joined = fields[0]
    tables = [field.table for field in fields if field.table is not None]
    if tables:
        joined = replace(joined, table=_stack_regions(tables, parts))
    maps = [field.dof_map for field in fields if field.dof_map is not None]
    if maps:
        dof_map, rows = join_maps(maps)
        vectors = [field.vector for field in fields if field.vector is not None]
        vector = np.concatenate(vectors).take(rows, axis=0) if vectors else None
        joined = replace(joined, dof_map=dof_map, vector=vector)
    return joined


def canonical(piecewise: Piecewise) -> Piecewise:
    """The same, with regions and planes in an order that no partition or numbering changes."""
    piecewise = piecewise.take(canonical_order(piecewise.tables.points, piecewise.tables.cells))
    tables = piecewise.tables
    cell_count = len(tables.cells)

    faces = np.lexsort([face_codes(tables.tests[cell_count:] != ON_PLANE), tables.face_cells])
    regions = np.concatenate([np.arange(cell_count), cell_count + faces])
    fields = piecewise.fields
    if tables.description.rule.has_face_values:
        fields = tuple(replace(field, table=field.all_values(tables)[regions]) for field in fields)

    cell_planes = tables.sides.ravel() >> 1
    labels, first = label_rows(cell_planes.astype(np.int64)[:, None])
    tables = replace(
        tables,
        planes=tables.planes[cell_planes[first]],
        plane_ids=np.arange(len(first)),
        sides=2 * labels.reshape(tables.sides.shape) + (tables.sides & 1),
        tests=tables.tests[regions],
    )
    return Piecewise(tables, fields, piecewise.value_shape)
