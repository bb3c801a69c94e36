"""A block: some cells' hidden layers and fields, as named arrays that refer to no other block."""

import hashlib
from collections.abc import Mapping

import numpy as np

from dolfinx_mlp.arrays import Array, Json
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.released.melded import melded_layout, split_fields
from dolfinx_mlp.store.checks import Layout, check_arrays
from dolfinx_mlp.store.contents import Contents, contents_of
from dolfinx_mlp.store.field_arrays import field_from_arrays, field_layout, field_to_arrays
from dolfinx_mlp.store.manifest import check_version, read_head
from dolfinx_mlp.store.mesh_arrays import mesh_from_arrays, mesh_layout, mesh_to_arrays
from dolfinx_mlp.store.table_arrays import tables_from_arrays, tables_layout
from dolfinx_mlp.tables import Piecewise


def block_layout(contents: Contents) -> Layout:
    """The arrays of a block."""
    layout = _mesh_layout(contents) | tables_layout(contents)
    if contents.is_melded:
        return layout | melded_layout(contents)
    for place, entry in enumerate(contents.fields):
        for name, spec in field_layout(entry, contents.description, place).items():
            layout[f"field{place}.{name}"] = spec
    return layout


def _mesh_layout(contents: Contents) -> Layout:
    return mesh_layout(contents.mesh, contents.description, contents.has_cell_numbers)


def to_block(piecewise: Piecewise, contents: Contents) -> dict[str, Array]:
    """The arrays of the block that holds `piecewise`."""
    arrays = vars(piecewise.tables) | mesh_to_arrays(piecewise.tables.mesh)
    for place, field in enumerate(piecewise.fields):
        for name, array in field_to_arrays(field).items():
            arrays[f"field{place}.{name}"] = array
    layout = block_layout(contents)
    return {name: np.ascontiguousarray(arrays[name], spec.dtype) for name, spec in layout.items()}


def from_block(arrays: Mapping[str, Array], contents: Contents) -> Piecewise:
    """The network in a block, once all its arrays have been checked."""
    check_arrays(arrays, block_layout(contents))
    of_mesh = {name: arrays[name] for name in _mesh_layout(contents)}
    mesh = mesh_from_arrays(of_mesh, contents.mesh, contents.description)
    tables = tables_from_arrays(arrays, contents, mesh)
    if contents.is_melded:
        return Piecewise(tables, tuple(split_fields(arrays, contents)), contents.value_shape)
    fields = []
    for place, entry in enumerate(contents.fields):
        names = field_layout(entry, contents.description, place)
        own = {name: arrays[f"field{place}.{name}"] for name in names}
        fields.append(field_from_arrays(own, entry))
    return Piecewise(tables, tuple(fields), contents.value_shape)


def empty_block(contents: Contents) -> dict[str, Array]:
    """The arrays of a block without cells."""
    arrays = {}
    for name, spec in block_layout(contents).items():
        shape = [length if isinstance(length, int) else 0 for length in spec.shape]
        arrays[name] = np.zeros(shape, spec.dtype)
    return arrays


def checksum(arrays: Mapping[str, Array]) -> str:
    """SHA-256 of the arrays' bytes, in the alphabetical order of their names."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def pack(piecewise: Piecewise) -> Json:
    """A network as plain data for a pickle: the head of a manifest, and one block."""
    piecewise = piecewise.portable(keep_dofs=True)
    contents = contents_of(Team(), piecewise, len(piecewise.tables.planes))
    return contents.head() | {"block": to_block(piecewise, contents)}


def unpack(saved: Json) -> Piecewise:
    """The network that `pack` was given, in this release or an earlier one."""
    check_version(saved, "The pickle")
    block = {name: np.require(array, requirements="W") for name, array in saved["block"].items()}
    return from_block(block, read_head(saved))
