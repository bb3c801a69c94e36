"""The DOFs on facets, and the matrix that interpolates into a network's space."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.domain.boundary import boundary_of
from dolfinx_mlp.domain.facets import WHOLE_BOUNDARY, read_facet_choice
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.shapes.nodal import nodal_slopes
from dolfinx_mlp.shapes.ordering import given_forms
from dolfinx_mlp.shapes.piola import IDENTITY, piola_matrices
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.element_basis import ElementBasis, component_count, transform
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tables.functionals import PartFunctionals
from dolfinx_mlp.tables.space import element_dofs, functionals_of
from dolfinx_mlp.tolerances import NEGLIGIBLE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

CHUNK_ENTRIES = 2**21


class Interpolation(NamedTuple):
    """`matrix @ f(points).ravel()` are the DOFs of the interpolant of f."""

    points: Array
    matrix: csr_array


class Entries(NamedTuple):
    """Some `points` `(p, d)`, and entries `(n,)` of the matrix that refer to them.

    Attributes:
        dofs, places, components: Each entry's DOF, its row of `points`, and its component there.
    """

    points: Array
    dofs: Array
    places: Array
    components: Array
    weights: Array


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
        for entries in _entries_of(field, piecewise.tables.mesh):
            places = point_count + entries.places.astype(np.int64)
            points.append(entries.points)
            rows.append(first_dof + entries.dofs)
            columns.append(places * piecewise.value_size + own_outputs.start + entries.components)
            weights.append(entries.weights)
            point_count += len(entries.points)
        first_dof += field.dof_map.dof_count
    indices = (np.concatenate(rows), np.concatenate(columns))
    shape = (first_dof, point_count * piecewise.value_size)
    matrix = coo_array((np.concatenate(weights), indices), shape=shape).tocsr()
    return Interpolation(np.concatenate(points), matrix)


def _entries_of(field: Field, mesh: Mesh) -> Iterator[Entries]:
    """Each DOF is worked out in the first cell that has it."""
    assert field.dof_map is not None
    parts = functionals_of(field, "interpolation()").parts
    basis = field.dof_map.basis
    all_dofs = element_dofs(field, mesh)
    maps = mesh.given_maps()
    columns = spans([part.dof_count for part in parts])
    outputs = spans([part.size for part in field.parts])
    for number, part in enumerate(parts):
        # The DOFs of a block's components alternate.
        dofs = all_dofs[:, columns[number]].reshape(len(all_dofs), -1, part.block_size)
        firsts = np.unique(dofs[:, :, 0], return_index=True)[1]
        owners = np.divmod(firsts, dofs.shape[1])
        if part.weights.size:
            own_basis = basis if isinstance(basis, ElementBasis) else None
            found = _of_moments(part, own_basis, number, maps, dofs, owners)
        else:
            found = iter([_of_point_values(part, maps, dofs, owners)])
        for entries in found:
            yield entries._replace(components=outputs[number].start + entries.components)


def _of_point_values(
    part: PartFunctionals, maps: Maps, dofs: Array, owners: tuple[Array, Array]
) -> Entries:
    """The entries for `dofs` `(cells, n, block)`, whose `owners` are a cell and a place in it."""
    points = maps.positions(maps.shape.forms_at(part.points))[owners]
    places = np.arange(len(points)).repeat(part.block_size)
    components = np.tile(_first_copies(part), len(points))
    return Entries(points, dofs[owners].ravel(), places, components, np.ones(len(places)))


def _first_copies(part: PartFunctionals) -> Array:
    """The component `(block,)` that each DOF of a block takes its value from."""
    return np.unique(part.copies, return_index=True)[1]


def _of_moments(
    part: PartFunctionals,
    basis: ElementBasis | None,
    number: int,
    maps: Maps,
    dofs: Array,
    owners: tuple[Array, Array],
) -> Iterator[Entries]:
    """The same for DOFs that are sums over several points, of part `number` of the `basis`."""
    is_owner = np.zeros(dofs.shape[:2], bool)
    is_owner[owners] = True
    all_cells = np.unique(owners[0])
    piola = IDENTITY if basis is None else basis.parts[number].piola
    size = component_count(piola, part.weights.shape[1], 0 if basis is None else basis.gdim)
    needed = 64 * len(owners[0]) * part.block_size * np.count_nonzero(part.weights) // dofs.shape[1]
    check_memory(needed, "The matrix of the interpolation", "Use DOLFINx's own interpolate")

    forms = maps.shape.forms_at(part.points)
    step = CHUNK_ENTRIES // (dofs.shape[1] * len(forms) * size) + 1
    for start in range(0, len(all_cells), step):
        cells = all_cells[start : start + step]
        weights = _weights_in(part, basis, number, maps, cells)
        scales = np.abs(weights).max(axis=(1, 2, 3), keepdims=True)
        is_entry = (np.abs(weights) > NEGLIGIBLE * scales) & is_owner[cells][:, None, None]
        cell, point, component, dof = np.nonzero(is_entry)
        used, places = np.unique(cell * len(forms) + point, return_inverse=True)
        yield Entries(
            points=maps.positions(forms, cells).reshape(-1, maps.nodes.shape[2])[used],
            dofs=dofs[cells[cell], dof].ravel(),
            places=places.repeat(part.block_size),
            components=(component[:, None] + size * _first_copies(part)).ravel(),
            weights=weights[is_entry].repeat(part.block_size),
        )


def _weights_in(
    part: PartFunctionals, basis: ElementBasis | None, number: int, maps: Maps, cells: Array
) -> Array:
    """`(cells, p, m, n)`: values are pulled back, summed, and turned to the cell's orientation."""
    weights = np.broadcast_to(part.weights.T, (len(cells), *part.weights.T.shape))
    if basis is None:
        return weights
    own = basis.parts[number]
    if own.piola != IDENTITY:
        # Where the maps are affine, one point stands for all.
        is_affine = maps.degree == 1 and maps.shape.is_simplex
        forms = maps.shape.forms_at(part.points[:1] if is_affine else part.points)
        slopes = nodal_slopes(maps.shape, maps.degree, forms)
        offsets = maps.offsets[cells] * maps.sizes[cells, None, None]
        jacobians = np.einsum("cgi,jpg->cpij", offsets, slopes)
        pull_back = np.linalg.pinv(piola_matrices(own.piola, jacobians, basis.gdim))
        weights = pull_back.swapaxes(2, 3) @ weights
    if not own.transformations.are_needed:
        return weights
    orientations = basis.orientations[cells].repeat(weights.shape[1] * weights.shape[2])
    rows = weights.reshape(len(orientations), -1)
    return transform(own.transformations.inverted(), orientations, rows).reshape(weights.shape)
