"""A block: some cells' tables as named arrays that refer to no other block."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import MAX_COORDINATE
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.store.manifest import Contents, contents_of, expect, read_head
from dolfinx_mlp.tables import CLOSED, ON_PLANE, OPEN, CellDofs, Tables
from dolfinx_mlp.tolerances import widest_dead_zone

# A layout gives each array's type and shape. A name stands for a length that several share.
Layout = dict[str, tuple[str, tuple[int | str, ...]]]
DOF_FIELDS = ("indices", "values", "matrices", "kinds")


def layout(contents: Contents) -> Layout:
    """The arrays of a block. Complex numbers are pairs of float64 along the last axis."""
    description, words = contents.description, 2 if contents.is_complex else 1
    shape, d, m = description.shape, description.dim, description.value_size
    size, facets = shape.lattice_size(description.degree), shape.facet_count
    arrays: Layout = {
        "points": ("<f8", ("vertices", d)),
        "cells": ("<i4", ("cells", len(shape.at_vertices))),
        "planes": ("<f8", ("planes", d + 2)),
        "plane_ids": ("<i8", ("planes",)),
        "sides": ("<i4", ("cells", description.gate_count)),
        "face_cells": ("<i4", ("faces",)),
        "tests": ("<i1", ("regions", facets)),
        "values": ("<f8", ("regions", size, words * m)),
    }
    if not description.has_layers:
        arrays["nodes"] = ("<f8", ("cells", shape.lattice_size(description.geometry_degree), d))
        arrays["zones"] = ("<f8", ("cells",))
    if description.rule.has_guards:
        arrays["radii"] = ("<f8", ("cells", len(shape.ridges)))
        arrays["owns"] = ("<i1", ("cells", len(shape.ridges)))
    if contents.dofs:
        arrays["dof_indices"] = ("<i8", ("cells", contents.cell_dofs))
        arrays["dof_values"] = ("<f8", ("cells", words * contents.cell_dofs))
        arrays["dof_matrices"] = ("<f8", ("kinds", size * m, contents.cell_dofs))
        arrays["dof_kinds"] = ("<i4", ("cells",))
    return arrays


def to_arrays(tables: Tables, contents: Contents) -> dict[str, Array]:
    """The arrays of the block that holds `tables`."""
    fields = dict(vars(tables))
    if tables.dofs:
        fields |= {f"dof_{name}": getattr(tables.dofs, name) for name in DOF_FIELDS}
    for name in fields.keys() & {"values", "dof_values"} if contents.is_complex else ():
        fields[name] = np.ascontiguousarray(fields[name], np.complex128).view(np.float64)
    return {
        name: np.ascontiguousarray(fields[name], dtype)
        for name, (dtype, _) in layout(contents).items()
    }


def checksum(arrays: dict[str, Array]) -> str:
    """SHA-256 of the arrays' bytes, in the alphabetical order of their names."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def empty_block(contents: Contents) -> dict[str, Array]:
    """The arrays of a block without cells."""
    return {
        name: np.empty([n if isinstance(n, int) else 0 for n in shape], dtype)
        for name, (dtype, shape) in layout(contents).items()
    }


def to_tables(arrays: dict[str, Array], contents: Contents) -> Tables:
    """The tables in a block. Compiled kernels check no index, so all are checked here."""
    lengths = _check_shapes(arrays, layout(contents))
    expect(lengths["regions"] == lengths["cells"] + lengths["faces"], "the regions are miscounted")
    bounds = {
        "cells": lengths["vertices"],
        "sides": 2 * lengths["planes"],
        "face_cells": lengths["cells"],
        "tests": 3,
        "owns": 2,
        "dof_indices": contents.dofs,
        "dof_kinds": lengths.get("kinds", 0),
    }
    for name, array in arrays.items():
        if name in bounds:
            expect(
                ((array >= 0) & (array < bounds[name])).all(), f"{name} has an index out of range"
            )
        else:
            expect(np.isfinite(array).all(), f"{name} has a NaN or infinite entry")
    fields = {
        name: array.view(np.complex128) if contents.is_complex and "values" in name else array
        for name, array in arrays.items()
    }
    dofs = [fields.pop(f"dof_{name}") for name in DOF_FIELDS if contents.dofs]
    tables = Tables(contents.description, dofs=None, **fields)
    _check_regions(tables)
    expect((np.abs(tables.points) <= MAX_COORDINATE).all(), "a coordinate is too large")
    (_check_planes if tables.nodes is None else _check_maps)(tables)
    if dofs:
        return replace(tables, dofs=CellDofs(dofs[0], dofs[1], dofs[2], dofs[3], contents.dofs))
    return tables


def pack(tables: Tables) -> dict[str, Any]:
    """`tables` as plain data: the head of a manifest, and one block."""
    contents = contents_of(Team(), tables, len(tables.planes))
    return contents.head() | {"block": to_arrays(tables, contents)}


def unpack(saved: dict[str, Any]) -> Tables:
    """The tables that `pack` was given, in this release or an earlier one."""
    block = {name: np.require(array, requirements="W") for name, array in saved["block"].items()}
    return to_tables(block, read_head(saved, "The pickle"))


def _check_shapes(arrays: dict[str, Array], wanted: Layout) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for name, (dtype, shape) in wanted.items():
        array = arrays[name]
        expect(array.dtype == dtype and array.ndim == len(shape), f"{name} has the wrong type")
        for length, found in zip(shape, array.shape, strict=True):
            expected = length if isinstance(length, int) else lengths.setdefault(length, found)
            expect(found == expected, f"{name} has the wrong shape")
    return lengths


def _check_regions(tables: Tables) -> None:
    of_cells, of_faces = np.split(tables.tests, [len(tables.cells)])
    proper = np.isin(face_codes(of_faces == OPEN), face_codes(tables.description.shape.faces))
    expect((of_cells != ON_PLANE).all(), "a cell's region lies on a plane")
    expect(proper.all() and (of_faces != CLOSED).all(), "a face's region is not a face")
    expect((np.diff(tables.face_cells) >= 0).all(), "face_cells is not ascending")
    if tables.radii is not None:
        expect(
            (tables.radii >= 0).all() and (tables.radii[tables.owns != 0] > 0).all(),
            "a guard is invalid",
        )


def _check_planes(tables: Tables) -> None:
    """Each facet must lie in its plane's dead zone, and each cell on the stated side."""
    dim, planes = tables.description.dim, tables.planes.take(tables.sides >> 1, axis=0)
    shape, size = tables.description.shape, tables.tests.shape[1]
    corners, zones = tables.points.take(tables.cells, axis=0), planes[..., -1]
    with np.errstate(all="ignore"):
        t = planes[..., :dim] @ corners.transpose(0, 2, 1) + planes[..., dim, None]
        heights = t[:, np.arange(size), shape.tops] * (1 - 2 * (tables.sides[:, :size] & 1))
        on_plane = np.abs(t) <= zones[..., None]
        on_plane[:, :size] |= shape.at_vertices.T > 0
        resolved = (zones > 0).all() and (
            2 * heights > zones[:, :size] / widest_dead_zone(size)
        ).all()
        scaled = np.abs(np.log2(np.linalg.norm(tables.planes[:, :dim], axis=1))) < 500
    expect(on_plane.all() and resolved and scaled.all(), "the planes do not fit the cells")


def _check_maps(tables: Tables) -> None:
    """Each map must start at its cell's first vertex, and be resolved."""
    maps, zones = tables.maps(), tables.dead_zones()
    expect((np.abs(maps.nodes) <= MAX_COORDINATE).all(), "a coordinate is too large")
    shares = zones * np.linalg.norm(maps.facet_slopes(), axis=2)
    resolved = (shares > 0) & (shares < 2 * widest_dead_zone(zones.shape[1]))
    anchored = maps.nodes[:, 0] == tables.points[tables.cells[:, 0]]
    plain = not len(tables.face_cells) and not len(tables.planes)
    expect(resolved.all() and anchored.all() and plain, "the maps do not fit the cells")
