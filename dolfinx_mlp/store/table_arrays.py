"""The hidden layers' arrays in a block."""

from collections.abc import Mapping

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import MAX_COORDINATE
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.store.checks import ArraySpec, Layout, expect
from dolfinx_mlp.store.contents import Contents
from dolfinx_mlp.tables import CLOSED, ON_PLANE, OPEN, Tables
from dolfinx_mlp.tolerances import widest_dead_zone

# The square of a plane's normal must stay within float64.
LARGEST_NORMAL_EXPONENT = 500


def tables_layout(contents: Contents) -> Layout:
    """The arrays of `Tables` that a network with these `contents` has."""
    description = contents.description
    shape = description.shape
    dim = description.dim
    layout = {
        "planes": ArraySpec("<f8", ("planes", dim + 2)),
        "plane_ids": ArraySpec("<i8", ("planes",)),
        "sides": ArraySpec("<i4", ("cells", description.gate_count)),
        "face_cells": ArraySpec("<i4", ("faces",), "cells"),
        "tests": ArraySpec("<i1", ("regions", shape.facet_count), ON_PLANE + 1),
    }
    if not description.has_layers:
        layout["zones"] = ArraySpec("<f8", ("cells",))
    if description.rule.has_guards:
        layout["radii"] = ArraySpec("<f8", ("cells", len(shape.ridges)))
        layout["owns"] = ArraySpec("<i1", ("cells", len(shape.ridges)), 2)
    return layout


def tables_from_arrays(arrays: Mapping[str, Array], contents: Contents, mesh: Mesh) -> Tables:
    """The tables in `arrays` that have been checked against `tables_layout`, if they make sense."""
    own = {name: arrays[name] for name in tables_layout(contents)}
    tables = Tables(contents.description, mesh, **own)
    sides = tables.sides
    in_range = (sides >= 0) & (sides < 2 * len(tables.planes))
    expect(in_range.all(), "sides has an index out of range")
    _check_regions(tables)
    expect((np.abs(tables.points) <= MAX_COORDINATE).all(), "a coordinate is too large")
    if tables.mesh.nodes is None:
        _check_planes(tables)
    else:
        _check_maps(tables)
    return tables


def _check_regions(tables: Tables) -> None:
    region_count = len(tables.cells) + len(tables.face_cells)
    expect(len(tables.tests) == region_count, "the regions are miscounted")
    of_cells, of_faces = np.split(tables.tests, [len(tables.cells)])
    is_face = np.isin(face_codes(of_faces == OPEN), face_codes(tables.description.shape.faces))
    expect((of_cells != ON_PLANE).all(), "a cell's region lies on a plane")
    expect(is_face.all() and (of_faces != CLOSED).all(), "a face's region is not a face")
    expect((np.diff(tables.face_cells) >= 0).all(), "face_cells is not ascending")
    if tables.radii is not None:
        expect((tables.radii >= 0).all(), "a guard is invalid")
        expect((tables.radii[tables.owns != 0] > 0).all(), "a guard is invalid")


def _check_planes(tables: Tables) -> None:
    """Each facet must lie in its plane's dead zone, and each cell on the stated side."""
    dim = tables.description.dim
    shape = tables.description.shape
    facet_count = shape.facet_count
    planes = tables.planes.take(tables.sides >> 1, axis=0)
    corners = tables.points.take(tables.cells, axis=0)
    zones = planes[..., -1]
    with np.errstate(all="ignore"):
        t = planes[..., :dim] @ corners.transpose(0, 2, 1) + planes[..., dim, None]
        on_plane = np.abs(t) <= zones[..., None]
        on_plane[:, :facet_count] |= shape.at_vertices.T > 0

        signs = 1 - 2 * (tables.sides[:, :facet_count] & 1)
        heights = signs * t[:, np.arange(facet_count), shape.tops]
        is_resolved = 2 * heights > zones[:, :facet_count] / widest_dead_zone(facet_count)
        exponents = np.log2(np.linalg.norm(tables.planes[:, :dim], axis=1))
    is_scaled = np.abs(exponents) < LARGEST_NORMAL_EXPONENT
    fits = on_plane.all() and (zones > 0).all() and is_resolved.all() and is_scaled.all()
    expect(fits, "the planes do not fit the cells")


def _check_maps(tables: Tables) -> None:
    """Each map must start at its cell's first vertex, and be resolved."""
    maps = tables.mesh.maps
    zones = tables.dead_zones()
    expect((np.abs(maps.nodes) <= MAX_COORDINATE).all(), "a coordinate is too large")
    shares = zones * np.linalg.norm(maps.facet_slopes(), axis=2)
    is_resolved = (shares > 0) & (shares < 2 * widest_dead_zone(zones.shape[1]))
    is_anchored = maps.nodes[:, 0] == tables.points[tables.cells[:, 0]]
    has_planes = len(tables.face_cells) > 0 or len(tables.planes) > 0
    fits = is_resolved.all() and is_anchored.all() and not has_planes
    expect(fits, "the maps do not fit the cells")
