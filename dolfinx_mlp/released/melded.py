"""Formats 1 and 2, in which all fields share one array of values and one map from DOFs."""

from collections.abc import Mapping
from math import prod

import numpy as np

from dolfinx_mlp.arrays import Array, Json
from dolfinx_mlp.store.checks import (
    ArraySpec,
    Layout,
    expect,
    from_pairs,
    read_count,
    read_flag,
    read_real,
    read_text,
)
from dolfinx_mlp.store.contents import Contents, check_fields_add_up, read_description
from dolfinx_mlp.store.field_arrays import field_from_arrays
from dolfinx_mlp.store.field_entries import (
    FieldEntry,
    MapEntry,
    check_field_entry,
    read_parts,
    read_value_shape,
)
from dolfinx_mlp.store.mesh_arrays import MeshEntry
from dolfinx_mlp.tables import Field
from dolfinx_mlp.tables.fields import EXPRESSION, spans

LAST_MELDED_VERSION = 2
# What a manifest of version 1 leaves unsaid.
VERSION_1: Json = {
    "cell_type": "simplex",
    "codim": 0,
    "geometry_degree": 0,
    "powers": [],
    "error": 0,
    "fields": [],
    "time": None,
    "space": "",
}
# A series' "space" ends in this if some function's lattice values stand in for its DOFs.
AS_EXPRESSION = " (as an expression)"


def read_melded_contents(network: Json) -> Contents:
    """Check the "network" of a manifest of version 1 or 2."""
    saved = VERSION_1 | network
    description = read_description(saved)
    value_shape = read_value_shape(saved["value_shape"])
    cell_count = read_count(saved["cells"])
    is_complex = read_flag(saved["is_complex"])
    has_map = read_count(saved["dofs"]) > 0
    lattice_size = description.shape.lattice_size(description.degree)
    powers = tuple(map(read_count, saved["powers"]))

    listed = saved["fields"] or [["", value_shape, saved["cell_dofs"], saved["dofs"]]]
    space = read_text(saved["space"])
    spaces = space.removesuffix(AS_EXPRESSION).split(", ")
    if len(spaces) != len(listed):
        spaces = [""] * len(listed)

    entries = []
    start = 0
    for (name, own_shape, cell_dofs, dofs), own_space in zip(listed, spaces, strict=True):
        own_shape = read_value_shape(own_shape)
        size = prod(own_shape)
        own_powers = powers[start : start + size]
        start += size
        dof_map = None
        if has_map:
            dof_map = MapEntry(
                rows=read_count(dofs),
                cell_rows=read_count(cell_dofs, 1),
                block_size=1,
                is_complex=is_complex,
                has_vector=True,
                has_matrices=True,
                element=None,
            )
        # The file does not say which fields have lattice values in place of DOFs.
        is_lattice = cell_dofs == lattice_size * size and dofs == cell_count * cell_dofs
        entry = FieldEntry(
            name=read_text(name),
            value_shape=own_shape,
            degree=description.degree,
            is_complex=is_complex,
            parts=read_parts([[size, saved["error"], None]], size),
            powers=own_powers if any(own_powers) else (),
            space=own_space,
            has_table=True,
            has_dofs=has_map and not (is_lattice and EXPRESSION in space),
            map=dof_map,
        )
        check_field_entry(entry, description)
        entries.append(entry)

    contents = Contents(
        description=description,
        value_shape=value_shape,
        fields=tuple(entries),
        cells=cell_count,
        planes=read_count(saved["planes"]),
        neurons=read_count(saved["neurons"]),
        has_cell_numbers=False,
        mesh=MeshEntry(),
        is_melded=True,
        first_time=None if saved["time"] is None else read_real(saved["time"]),
    )
    check_fields_add_up(contents)
    maps = _maps(contents)
    expect(sum(dof_map.rows for dof_map in maps) == saved["dofs"], "the fields do not add up")
    expect(len(powers) in (0, prod(value_shape)), "the powers are invalid")
    if contents.first_time is not None:
        expect(has_map and not description.rule.has_face_values, "it is no series")
    return contents


def _maps(contents: Contents) -> list[MapEntry]:
    return [entry.map for entry in contents.fields if entry.map is not None]


def melded_layout(contents: Contents) -> Layout:
    """The arrays that the fields share in a block."""
    description = contents.description
    lattice_size = description.shape.lattice_size(description.degree)
    value_size = prod(contents.value_shape)
    words = 2 if contents.fields[0].is_complex else 1
    layout = {"values": ArraySpec("<f8", ("regions", lattice_size, words * value_size))}
    maps = _maps(contents)
    if maps:
        cell_dofs = sum(dof_map.cell_rows for dof_map in maps)
        dof_count = sum(dof_map.rows for dof_map in maps)
        layout["dof_indices"] = ArraySpec("<i8", ("cells", cell_dofs), dof_count)
        layout["dof_values"] = ArraySpec("<f8", ("cells", words * cell_dofs))
        layout["dof_matrices"] = ArraySpec("<f8", ("kinds", lattice_size * value_size, cell_dofs))
        layout["dof_kinds"] = ArraySpec("<i4", ("cells",), "kinds")
    return layout


def split_fields(arrays: Mapping[str, Array], contents: Contents) -> list[Field]:
    """The fields in `arrays` that have been checked against `melded_layout`."""
    is_complex = contents.fields[0].is_complex
    values = from_pairs(arrays["values"], is_complex)
    if not contents.description.rule.has_face_values:
        values = values[: len(arrays["cells"])]
    outputs = spans([entry.value_size for entry in contents.fields])
    maps = _maps(contents)
    columns = spans([dof_map.cell_rows for dof_map in maps])
    entries = spans([dof_map.rows for dof_map in maps])

    fields = []
    for place, entry in enumerate(contents.fields):
        own = {"values": values[:, :, outputs[place]].copy().view(np.float64)}
        if maps:
            own |= _own_dofs(arrays, values, outputs[place], columns[place], entries[place])
        fields.append(field_from_arrays(own, entry))
    return fields


def _own_dofs(
    arrays: Mapping[str, Array], values: Array, outputs: slice, columns: slice, entries: slice
) -> dict[str, Array]:
    """The map of the field with these `outputs`, `columns` of a cell, and vector's `entries`."""
    places = arrays["dof_indices"][:, columns]
    is_own = (places >= entries.start) & (places < entries.stop)
    expect(is_own.all(), "dof_indices has an index out of range")
    numbers, first, indices = np.unique(places, return_index=True, return_inverse=True)
    cell_dofs = from_pairs(arrays["dof_values"], values.dtype.kind == "c")[:, columns]

    kind_count, _, dof_count = arrays["dof_matrices"].shape
    matrices = arrays["dof_matrices"].reshape(kind_count, *values.shape[1:], dof_count)
    own = matrices[:, :, outputs, columns]
    return {
        "indices": indices.reshape(places.shape).astype(np.int32),
        "numbers": numbers - entries.start,
        "vector": cell_dofs.take(first)[:, None].copy().view(np.float64),
        "matrices": own.reshape(kind_count, own.shape[1] * own.shape[2], own.shape[3]).copy(),
        "kinds": arrays["dof_kinds"],
    }
