"""One field's arrays in a block."""

from collections.abc import Mapping

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.store.checks import ArraySpec, Layout, as_pairs, expect, from_pairs
from dolfinx_mlp.store.field_entries import ElementEntry, FieldEntry, facts_of
from dolfinx_mlp.store.functional_arrays import (
    functionals_from_arrays,
    functionals_layout,
    functionals_to_arrays,
)
from dolfinx_mlp.tables import Description, Field
from dolfinx_mlp.tables.dofs import CellMatrices, DofMap
from dolfinx_mlp.tables.element_basis import (
    ORIENTATION_CODES,
    ElementBasis,
    ElementPart,
    Transformations,
)

ORIENTATION_BITS = 32


def field_layout(entry: FieldEntry, description: Description, place: int) -> Layout:
    """The arrays of the field that stands at `place` among the fields."""
    lattice_size = description.shape.lattice_size(entry.degree)
    layout: Layout = {}
    if entry.has_table:
        rows = "regions" if description.rule.has_face_values else "cells"
        width = 2 * entry.value_size if entry.is_complex else entry.value_size
        layout["values"] = ArraySpec("<f8", (rows, lattice_size, width))

    dof_map = entry.map
    if dof_map is None:
        return layout
    rows = f"rows of field {place}"
    layout["indices"] = ArraySpec("<i4", ("cells", dof_map.cell_rows), rows)
    layout["numbers"] = ArraySpec("<i8", (rows,), dof_map.rows)
    if dof_map.has_vector:
        width = 2 * dof_map.block_size if dof_map.is_complex else dof_map.block_size
        layout["vector"] = ArraySpec("<f8", (rows, width))
    if dof_map.has_matrices:
        kinds = f"kinds of field {place}"
        cell_dofs = dof_map.cell_rows * dof_map.block_size
        layout["matrices"] = ArraySpec("<f8", (kinds, lattice_size * entry.value_size, cell_dofs))
        layout["kinds"] = ArraySpec("<i4", ("cells",), kinds)
    if dof_map.element is not None:
        layout |= _element_layout(dof_map.element, description, lattice_size)
    if dof_map.functionals is not None:
        layout |= functionals_layout(dof_map.functionals, description.shape, dof_map.block_size)
    return layout


def _element_layout(element: ElementEntry, description: Description, lattice_size: int) -> Layout:
    shape = description.shape
    node_count = shape.lattice_size(description.geometry_degree or 1)
    slope_points = 1 if description.has_layers else element.points + 1
    layout = {
        "symmetries": ArraySpec("<i1", ("cells",), len(shape.symmetries)),
        "orientations": ArraySpec("<u4", ("cells",)),
        "slopes": ArraySpec("<f8", (node_count, slope_points, shape.dim)),
        "fit": ArraySpec("<f8", (lattice_size if element.has_fit else 0, element.points)),
    }
    for number, part in enumerate(element.parts):
        weights = (part.dofs, ORIENTATION_CODES, part.terms)
        layout[f"table{number}"] = ArraySpec("<f8", (part.dofs, element.points, part.components))
        layout[f"bits{number}"] = ArraySpec("<i4", (part.dofs, 2), ORIENTATION_BITS)
        layout[f"columns{number}"] = ArraySpec("<i4", (part.dofs, part.terms), part.dofs)
        layout[f"weights{number}"] = ArraySpec("<f8", weights)
    return layout


def field_to_arrays(field: Field) -> dict[str, Array]:
    """The arrays that `field_layout` lists."""
    arrays = {}
    if field.table is not None:
        arrays["values"] = as_pairs(field.table, field.is_complex)
    dof_map = field.dof_map
    if dof_map is None:
        return arrays
    arrays["indices"] = dof_map.indices
    arrays["numbers"] = dof_map.numbers
    if field.vector is not None:
        arrays["vector"] = as_pairs(field.vector, dof_map.is_complex)
    if dof_map.functionals is not None:
        arrays |= functionals_to_arrays(dof_map.functionals)

    basis = dof_map.basis
    if isinstance(basis, CellMatrices):
        arrays["matrices"] = basis.matrices
        arrays["kinds"] = basis.kinds
    if isinstance(basis, ElementBasis):
        arrays["symmetries"] = basis.symmetries
        arrays["orientations"] = basis.orientations
        arrays |= element_arrays(basis)
    return arrays


def element_arrays(basis: ElementBasis) -> dict[str, Array]:
    """The arrays of an element that are the same for all cells."""
    arrays = {"slopes": basis.slopes, "fit": basis.fit}
    for number, part in enumerate(basis.parts):
        arrays[f"table{number}"] = part.table
        arrays[f"bits{number}"] = part.transformations.bits
        arrays[f"columns{number}"] = part.transformations.columns
        arrays[f"weights{number}"] = part.transformations.weights
    return arrays


def field_from_arrays(arrays: Mapping[str, Array], entry: FieldEntry) -> Field:
    """The field in `arrays` that have been checked against `field_layout`."""
    table = from_pairs(arrays["values"], entry.is_complex) if entry.has_table else None
    dof_map = None
    vector = None
    if entry.map is not None:
        basis: CellMatrices | ElementBasis | None = None
        if entry.map.has_matrices:
            basis = CellMatrices(arrays["matrices"], arrays["kinds"])
        if entry.map.element is not None:
            basis = _element_from_arrays(arrays, entry, entry.map.element)
        functionals = None
        if entry.map.functionals is not None:
            functionals = functionals_from_arrays(arrays, entry.map.functionals)
        dof_map = DofMap(
            indices=arrays["indices"],
            numbers=arrays["numbers"],
            total_rows=entry.map.rows,
            block_size=entry.map.block_size,
            is_complex=entry.map.is_complex,
            basis=basis,
            functionals=functionals,
        )
        if entry.map.has_vector:
            vector = from_pairs(arrays["vector"], entry.map.is_complex)
    return Field(**facts_of(entry), table=table, dof_map=dof_map, vector=vector)


def _element_from_arrays(
    arrays: Mapping[str, Array], entry: FieldEntry, element: ElementEntry
) -> ElementBasis:
    parts = []
    for number, part in enumerate(element.parts):
        bits = arrays[f"bits{number}"]
        expect(np.all(bits[:, 1] < ORIENTATION_CODES), f"bits{number} has a mask out of range")
        columns = arrays[f"columns{number}"]
        transformations = Transformations(bits, columns, arrays[f"weights{number}"])
        table = arrays[f"table{number}"]
        parts.append(ElementPart(table, transformations, part.piola, part.copies))
    return ElementBasis(
        parts=tuple(parts),
        degree=entry.degree,
        gdim=element.gdim,
        has_powers=bool(entry.powers),
        slopes=arrays["slopes"],
        fit=arrays["fit"],
        symmetries=arrays["symmetries"],
        orientations=arrays["orientations"],
    )
