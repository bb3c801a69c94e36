"""The DOFs on facets, and the matrix that interpolates into a network's space."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.domain.boundary import boundary_of
from dolfinx_mlp.domain.facets import WHOLE_BOUNDARY, read_facet_choice
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.shapes.nodal import nodal_slopes
from dolfinx_mlp.shapes.ordering import given_forms
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.element_basis import ElementBasis
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tables.interpolants import Entries, Frames, functional_entries
from dolfinx_mlp.tables.space import element_dofs, functionals_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Interpolation(NamedTuple):
    """`matrix @ f(points).ravel()` are the DOFs of the interpolant of f."""

    points: Array
    matrix: csr_array


def boundary_dofs(partition: Partition, piecewise: Piecewise, facets: Tag | None) -> Array:
    """See `Network.boundary_dofs`."""
    mesh = piecewise.tables.mesh
    all_functionals = [functionals_of(field, "boundary_dofs()") for field in piecewise.fields]
    choice = read_facet_choice(partition, facets is None, facets)
    if choice == WHOLE_BOUNDARY:
        is_chosen = boundary_of(partition).is_outer
    else:
        assert mesh.facet_tags is not None and choice is not None
        is_chosen = np.isin(mesh.facet_tags, choice)
    cells, places = np.nonzero(is_chosen)
    assert mesh.order is not None
    forms = given_forms(mesh.shape, mesh.order[cells])[np.arange(len(cells)), places]

    found = []
    first_dof = 0
    for field, functionals in zip(piecewise.fields, all_functionals, strict=True):
        assert field.dof_map is not None
        of_parts = [part.on_facets.repeat(part.block_size, axis=1) for part in functionals.parts]
        is_on_facet = np.hstack(of_parts)[forms] > 0
        found.append(first_dof + np.unique(element_dofs(field, mesh, cells)[is_on_facet]))
        first_dof += field.dof_map.dof_count
    return np.concatenate(found)


def interpolation(piecewise: Piecewise) -> Interpolation:
    """See `Network.interpolation`."""
    from scipy.sparse import coo_array

    points = []
    rows = []
    columns = []
    weights = []
    point_count = 0
    first_dof = 0
    outputs = spans([field.value_size for field in piecewise.fields])
    for field, own_outputs in zip(piecewise.fields, outputs, strict=True):
        assert field.dof_map is not None
        for own_points, entries in _entries_of(field, piecewise.tables.mesh):
            places = point_count + entries.places.astype(np.int64)
            points.append(own_points)
            rows.append(first_dof + entries.dofs)
            columns.append(places * piecewise.value_size + own_outputs.start + entries.components)
            weights.append(entries.weights)
            point_count += len(own_points)
        first_dof += field.dof_map.dof_count
    indices = (np.concatenate(rows), np.concatenate(columns))
    shape = (first_dof, point_count * piecewise.value_size)
    matrix = coo_array((np.concatenate(weights), indices), shape=shape).tocsr()
    return Interpolation(np.concatenate(points), matrix)


def _entries_of(field: Field, mesh: Mesh) -> Iterator[tuple[Array, Entries]]:
    """Entries and their points `(p, d)`. Each DOF is worked out in the first cell that has it."""
    assert field.dof_map is not None
    parts = functionals_of(field, "interpolation()").parts
    basis = field.dof_map.basis
    all_dofs = element_dofs(field, mesh)
    maps = mesh.given_maps()
    columns = spans([part.dof_count for part in parts])
    outputs = spans([part.size for part in field.parts])
    for number, part in enumerate(parts):
        forms = maps.shape.forms_at(part.points)
        frames = None
        if isinstance(basis, ElementBasis):
            jacobians = partial(_jacobians, maps, forms)
            frames = Frames(basis.parts[number], basis.gdim, basis.orientations, jacobians)
        dofs = all_dofs[:, columns[number]]
        firsts = np.unique(dofs[:, :: part.block_size], return_index=True)[1]
        for entries in functional_entries(part, frames, dofs, firsts):
            components = outputs[number].start + entries.components
            points = maps.at_forms(entries.cells, forms[entries.points])
            yield points, entries._replace(components=components)


def _jacobians(maps: Maps, forms: Array, cells: Array) -> Array:
    """J `(cells, p, d, tdim)`. Where the maps are affine, one point stands for all."""
    is_affine = maps.degree == 1 and maps.shape.is_simplex
    slopes = nodal_slopes(maps.shape, maps.degree, forms[:1] if is_affine else forms)
    offsets = maps.offsets[cells] * maps.sizes[cells, None, None]
    return np.einsum("cgi,jpg->cpij", offsets, slopes)
