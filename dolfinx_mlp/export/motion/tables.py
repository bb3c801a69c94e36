"""The arrays of `motion.steps`: the bases of the geometry and of the fields at a probe's points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.domain.replacing import require_movable
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import Sites, locate_among
from dolfinx_mlp.export.motion.steps import Leaf, Motion
from dolfinx_mlp.export.precision import measure_precision
from dolfinx_mlp.export.program import cast_array
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.locate.location import Location
from dolfinx_mlp.mesh.input_nodes import InputNodes
from dolfinx_mlp.shapes.nodal import nodal_basis, nodal_slopes
from dolfinx_mlp.shapes.ordering import given_forms, lattice_ordering
from dolfinx_mlp.shapes.piola import IDENTITY, size_exponent
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Field, Piecewise, Tables
from dolfinx_mlp.tables.element_basis import ElementBasis, ElementPart
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.tables.space import whole_vector
from dolfinx_mlp.tolerances import SINGULAR

CHUNK_ENTRIES = 2**21


class SharedHits(NamedTuple):
    """Points in cells. The `shares` `(hits, 4)` are theirs in the four results of their `rows`."""

    rows: Array
    cells: Array
    forms: Array
    shares: Array


class LocalPoints(NamedTuple):
    """Hits in cells whose vertices are in the order that they were given in.

    Attributes:
        axes: `(hits, tdim, tdim)`, the derivatives of the reference coordinates in the local ones.
        sizes: `(hits,)`, those of the cells.
    """

    shape: Shape
    cells: Array
    forms: Array
    axes: Array
    sizes: Array

    def basis(self, degree: int, hits: slice = slice(None)) -> Array:
        """The nodal basis, and then its slopes: `(hits, 1 + tdim, M)`."""
        values = nodal_basis(self.shape, degree, self.forms[hits])
        slopes = nodal_slopes(self.shape, degree, self.forms[hits]).swapaxes(0, 1)
        return np.concatenate([values[:, None], self.axes[hits].swapaxes(1, 2) @ slopes], axis=1)


def build_motion(
    partition: Partition, piecewise: Piecewise, sites: Sites, dtype: str
) -> tuple[Motion, dict[str, Array]]:
    """The layer of a whole network's probe, and its arrays in `dtype` or 32-bit integers."""
    tables = piecewise.tables
    shape = tables.description.shape
    dim = tables.description.dim
    nodes = partition.require_input_nodes()
    for field in piecewise.fields:
        require_movable(field)
    hits = _hits_of(partition, sites)
    if not len(hits.rows):
        raise InputError("This probe has no point in the mesh. Make one that has.")
    bases = [_basis_of(field) for field in piecewise.fields]
    has_piola = any(basis is not None and basis.has_piola for basis in bases)
    width = nodes.layout.node_count * (1 + shape.dim * has_piola)
    width += sum(field.value_size * shape.lattice_size(field.degree) for field in piecewise.fields)
    needed = 32 * len(hits.cells) * (1 + shape.dim) * width
    check_memory(needed, "The tables at these points", "Make layers for fewer points at a time")

    points, frames = _local_points(tables, hits)
    node_order = np.argsort(nodes.numbers)
    arrays = {
        "nodes": nodes.coordinates[node_order, :dim],
        "node_places": np.argsort(node_order)[nodes.cells[hits.cells]],
        "node_tables": _node_tables(nodes, points, has_piola),
    }
    if dim > shape.dim:
        arrays["frames"] = frames
    has_one_hit_each = np.array_equal(hits.rows, np.arange(len(sites.query.points)))
    if not has_one_hit_each or (hits.shares != 1).any():
        arrays |= _sum_arrays(hits, sites, dim)
    leaves, field_arrays = _field_arrays(piecewise, points)
    motion = Motion(
        dim=dim,
        tdim=shape.dim,
        gdim=nodes.layout.gdim,
        leaves=leaves,
        leading=sites.query.leading,
        value_shape=piecewise.value_shape,
        is_complex=piecewise.is_complex,
        has_dofs=all(field.has_dofs for field in piecewise.fields),
        obstacle=measure_precision(tables, tables.mesh.facets(), routed=True).obstacle,
    )
    motion.check_dtype(dtype)
    arrays |= field_arrays
    return motion, {name: cast_array(name, array, dtype) for name, array in arrays.items()}


def _basis_of(field: Field) -> ElementBasis | None:
    """None if the layer starts from the field's lattice values."""
    basis = field.dof_map.basis if field.dof_map and field.has_dofs else None
    if not (basis is None or isinstance(basis, ElementBasis)):
        raise InputError("The pieces of a list have nodes of their own. Move each piece alone.")
    return basis


def _hits_of(partition: Partition, sites: Sites) -> SharedHits:
    """Where a face has a value of its own, or none, all the cells around it take part."""
    rule = partition.tables.description.rule

    def shared(location: Location, shares: list[int]) -> SharedHits:
        hits = location.hits
        queries = location.route.forward(np.arange(len(location.rows)))[hits.rows]
        cells = partition.tables.cells_of(hits.regions)
        weights = np.outer(location.weights[queries], shares)
        return SharedHits(location.rows[queries], cells, hits.forms, weights)

    if rule.is_zero or rule.has_face_values:
        around = [1, 0, 0, 1] if rule.is_zero else [0, 1, 0, 0]
        own = shared(sites.location, [1 - share for share in around])
        others = shared(locate_among(partition, sites.sought, mean=True), around)
        hits = SharedHits(*map(np.concatenate, zip(own, others, strict=True)))
    else:
        hits = shared(sites.location, [1, 1, 1, 1])
    order = np.argsort(hits.rows, kind="stable")
    return SharedHits(*(array[order] for array in hits))


def _sum_arrays(hits: SharedHits, sites: Sites, dim: int) -> dict[str, Array]:
    """A point outside the mesh stays at rest."""
    is_outside = ~sites.location.inside[:, None]
    return {
        "hit_rows": hits.rows,
        "hit_shares": hits.shares,
        "resting_points": np.where(is_outside, np.nan_to_num(sites.query.points[:, :dim]), 0),
        "resting_jacobians": is_outside * np.eye(dim).ravel(),
    }


def _local_points(tables: Tables, hits: SharedHits) -> tuple[LocalPoints, Array]:
    """Those of the `hits`, and on embedded cells frames `(hits, d, d)` that start with tangents."""
    mesh = tables.mesh
    shape = mesh.shape
    assert mesh.order is not None
    forms = np.empty_like(hits.forms)
    np.put_along_axis(forms, given_forms(shape, mesh.order[hits.cells]), hits.forms, axis=1)
    maps = mesh.given_maps()
    slopes = nodal_slopes(shape, maps.degree, forms)
    jacobians = np.einsum("ngi,jng->nij", maps.offsets[hits.cells], slopes)

    frames = np.empty(0)
    if maps.mapping.is_embedded:
        frames = np.linalg.qr(jacobians, mode="complete")[0]
        frames[:, :, -1] *= np.linalg.det(frames)[:, None].round()
        jacobians = frames[:, :, : shape.dim].swapaxes(1, 2) @ jacobians
    is_singular = np.abs(np.linalg.det(jacobians)) <= SINGULAR
    if is_singular.any():
        raise InputError(
            f"Point {hits.rows[is_singular.argmax()]} lies where its cell's Jacobian vanishes, so "
            "it has no gradient. Leave it out."
        )
    sizes = maps.sizes[hits.cells]
    axes = np.linalg.inv(jacobians) / sizes[:, None, None]
    return LocalPoints(shape, hits.cells, forms, axes, sizes), frames


def _node_tables(nodes: InputNodes, points: LocalPoints, has_piola: bool) -> Array:
    layout = nodes.layout
    shape = points.shape
    basis = points.basis(layout.degree)
    rows = [basis]
    if has_piola:
        # The basis's own slopes are polynomials on the same lattice.
        slopes = nodal_slopes(shape, layout.degree, shape.lattice(layout.degree))
        rows += [basis @ along / points.sizes[:, None, None] for along in slopes]
    to_lattice = nodes.to_lattice
    if layout.lattice:
        to_lattice = np.eye(layout.node_count)[list(layout.lattice)]
    return np.concatenate(rows, axis=1) @ to_lattice


def _field_arrays(
    piecewise: Piecewise, points: LocalPoints
) -> tuple[tuple[Leaf, ...], dict[str, Array]]:
    words = 2 if piecewise.is_complex else 1
    leaves: list[Leaf] = []
    arrays = {}
    vectors = []
    first_dof = 0
    for field in piecewise.fields:
        vector, dofs = _vector_of(field, piecewise.tables, points.cells)
        for leaf, own_dofs, table in _leaves_of(field, piecewise.tables, points, dofs):
            places = words * (first_dof + own_dofs[..., None]) + np.arange(words)
            arrays[f"places_{len(leaves)}"] = places.reshape(*own_dofs.shape[:2], -1)
            arrays[f"tables_{len(leaves)}"] = table
            leaves.append(leaf)
        vectors.append(vector)
        first_dof += len(vector)
    whole = np.concatenate(vectors).astype(complex if piecewise.is_complex else float)
    arrays["dofs"] = whole.view(np.float64).reshape(-1, 2) if piecewise.is_complex else whole
    return tuple(leaves), arrays


def _vector_of(field: Field, tables: Tables, cells: Array) -> tuple[Array, Array]:
    """A field's DOFs, or else its lattice values; and the places `(hits, n)` of the `cells`'."""
    if field.has_dofs:
        assert field.dof_map is not None and field.vector is not None
        return whole_vector(field.dof_map, field.vector), field.dof_map.global_dofs(cells)
    values = field.all_values(tables)
    size = values[0].size
    return values.ravel(), size * cells[:, None].astype(np.int64) + np.arange(size)


def _leaves_of(
    field: Field, tables: Tables, points: LocalPoints, dofs: Array
) -> Iterator[tuple[Leaf, Array, Array]]:
    """Each leaf, its DOFs `(hits, n, block_size)`, and its table."""
    basis = _basis_of(field)
    if basis is None:
        assert tables.mesh.order is not None
        ordering = lattice_ordering(points.shape, tables.mesh.order[points.cells], field.degree)
        by_point = ordering.inverse().apply(dofs.reshape(len(dofs), -1, field.value_size))
        yield Leaf(IDENTITY, tuple(range(field.value_size))), by_point, points.basis(field.degree)
        return
    columns = spans([part.dof_count for part in basis.parts])
    for part, own in zip(basis.parts, columns, strict=True):
        own_dofs = dofs[:, own].reshape(len(dofs), -1, part.block_size)
        yield Leaf(part.piola, part.copies), own_dofs, _table_of(part, basis, points)


def _table_of(part: ElementPart, basis: ElementBasis, points: LocalPoints) -> Array:
    """The part's reference basis, turned to each cell's orientation, with its slopes."""
    tdim = points.shape.dim
    count = len(points.cells)
    dof_count, point_count, size = part.table.shape
    table = np.empty((count, size, 1 + tdim, dof_count))
    step = CHUNK_ENTRIES // (point_count * size**2 + dof_count * size) + 1
    for start in range(0, count, step):
        hits = slice(start, start + step)
        orientations = basis.orientations[points.cells[hits]]
        for row, weights in enumerate(points.basis(basis.degree, hits).swapaxes(0, 1)):
            at_points = weights @ basis.fit if basis.fit.size else weights
            spread = at_points[:, :, None, None] * np.eye(size)
            table[hits, :, row] = part.weighted_basis(spread, orientations)
    # The layer's Jacobians are in units of the cells' sizes, so that no determinant overflows.
    if part.piola != IDENTITY:
        table *= points.sizes[:, None, None, None] ** size_exponent(part.piola, tdim)
    return table.reshape(count, -1, dof_count)
