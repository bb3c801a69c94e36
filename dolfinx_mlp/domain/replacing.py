"""A network with other DOFs, or on moved nodes. It is the one that converting again would give."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.construct.given_cells import cells_of_nodes
from dolfinx_mlp.construct.hidden_layers import HiddenLayers, build_hidden_layers
from dolfinx_mlp.construct.regions import Request
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.mesh.cells import Cells, cells_of_mesh
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.extent import find_extent
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.shapes.element import QUADRATURE
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.ordering import find_symmetries, lattice_ordering
from dolfinx_mlp.tables import Field, Piecewise, Tables
from dolfinx_mlp.tables.element_basis import ElementBasis, geometry_slopes
from dolfinx_mlp.tables.fields import EXPRESSION, spans
from dolfinx_mlp.tables.merge import canonical

# The values of these families are those on the reference cell, whatever the cell's shape.
UNMAPPED_FAMILIES = ("P", "DPC", "CR", "bubble", "serendipity", "iso", QUADRATURE)


def with_dofs(piecewise: Piecewise, dofs: ArrayLike) -> Piecewise:
    """`piecewise`, all of whose fields have DOFs, with a user's `dofs` in their place."""
    maps = [field.dof_map for field in piecewise.fields if field.dof_map]
    count = sum(dof_map.dof_count for dof_map in maps)
    vector = as_numbers(dofs, "dofs", allow_complex=piecewise.has_complex_dofs)
    if vector.shape != (count,):
        raise InputError(f"dofs must have the shape ({count},) of net.dofs, not {vector.shape}.")
    if not np.isfinite(vector).all():
        place = np.isfinite(vector).argmin()
        raise InputError(f"DOF {place} is {vector[place]}. Check that the training converged.")

    fields = []
    entries = spans([dof_map.dof_count for dof_map in maps])
    for field, dof_map, own in zip(piecewise.fields, maps, entries, strict=True):
        _require_exact(field)
        rows = vector[own].reshape(-1, dof_map.block_size).take(dof_map.numbers, axis=0)
        if not dof_map.is_complex and rows.imag.any():
            raise InputError(f"The field {field.name!r} is real, and some of its dofs are not.")
        rows = rows.astype(complex) if dof_map.is_complex else np.ascontiguousarray(rows.real)
        fields.append(replace(field, table=None, vector=rows, is_complex=dof_map.is_complex))
    replaced = replace(piecewise, fields=tuple(fields))
    if not piecewise.description.rule.has_face_values:
        return replaced

    # The values of faces follow from their cells', by a rule that only the construction has.
    mesh = piecewise.tables.mesh
    request = _request(piecewise, piecewise.description.degree)
    hidden = build_hidden_layers(Team(), cells_of_mesh(mesh), request, piecewise.description)
    filled = hidden.fill(fields)
    return canonical(replace(filled, tables=replace(filled.tables, mesh=mesh)))


def _require_exact(field: Field) -> None:
    functionals = field.dof_map and field.dof_map.functionals
    is_fit = any(part.error or part.overshoot is not None for part in field.parts)
    if is_fit or (functionals and not functionals.is_exact):
        raise InputError(
            "degree= has approximated this function, and the error that it states would not hold "
            "for other DOFs. Set them in net.to_function(mesh), and convert that again."
        )


def _request(piecewise: Piecewise, degree: int) -> Request:
    description = piecewise.description
    if description.rule.is_given:
        raise InputError(
            "The values that skeleton= prescribes follow neither the DOFs nor the nodes. Convert "
            "without skeleton=."
        )
    return Request(degree, piecewise.value_shape, description.construction, description.basis, None)


def with_nodes(piecewise: Piecewise, nodes: ArrayLike) -> Piecewise:
    """`piecewise`, which has its input nodes, on a user's `nodes` in their place."""
    old = piecewise.tables.mesh
    cells = _moved_cells(old, nodes)
    is_embedded = cells.geometry_degree > 0 and find_extent(Team(), cells).dim > old.shape.dim
    mapping = Mapping(old.shape, cells.geometry_degree, is_embedded)
    fields = [_in_form_of(mapping, field) for field in piecewise.fields]
    request = _request(piecewise, max(field.degree for field in fields))
    hidden = build_hidden_layers(Team(), cells, request)

    moved = []
    for field, new in zip(piecewise.fields, fields, strict=True):
        moved.append(_reordered(new, field.degree, piecewise.tables, hidden))
    return canonical(hidden.fill(moved))


def _moved_cells(mesh: Mesh, nodes: ArrayLike) -> Cells:
    given = mesh.input_nodes
    assert given is not None and mesh.cell_numbers is not None
    if mesh.is_in_pieces:
        raise InputError("The pieces of a list have nodes of their own. Move each piece alone.")
    dim = mesh.points.shape[1]
    array = as_numbers(nodes, "nodes")
    if array.shape != (len(given.numbers), dim):
        raise InputError(
            f"nodes must have the shape {(len(given.numbers), dim)} of net.mesh.nodes, not "
            f"{array.shape}."
        )
    coordinates = given.coordinates.copy()
    coordinates[np.argsort(given.numbers), :dim] = array
    with np.errstate(over="ignore"):
        is_single = given.layout.is_single and bool((array == array.astype(np.float32)).all())
    moved = replace(
        given, coordinates=coordinates, layout=replace(given.layout, is_single=is_single)
    )
    cells = cells_of_nodes(Team(), mesh.shape, moved, mesh.cell_numbers)
    _refuse_turned_over(mesh, cells)
    facet_tags = None if mesh.facet_tags is None else mesh.facet_tags_by_given_form()
    return replace(cells, cell_tags=mesh.cell_tags, facet_tags=facet_tags, tag_names=mesh.tag_names)


def _refuse_turned_over(old: Mesh, cells: Cells) -> None:
    """A simplex cannot fold within itself, but it can pass through its neighbours."""
    dim = old.points.shape[1]
    if old.shape.dim < dim:
        return
    nodes = cells.points[cells.vertices] if cells.nodes is None else cells.nodes
    new_maps = Maps(old.shape, cells.geometry_degree or 1, nodes[..., :dim])
    has_turned = (np.sign(new_maps.central) != np.sign(old.given_maps().central))[:, 0]
    # If all have turned, the mesh is a mirror image.
    if has_turned.any() and not has_turned.all():
        rarer = has_turned if 2 * has_turned.sum() <= len(has_turned) else ~has_turned
        raise InputError(
            f"{cells.name(rarer.argmax())} is folded: the new nodes turn it over, or flatten it. "
            "Move them less far."
        )


def _in_form_of(mapping: Mapping, field: Field) -> Field:
    """The `field` with the degree and the powers that it has on cells with this `mapping`."""
    require_movable(field)
    basis = field.dof_map and field.has_dofs and field.dof_map.basis
    if not (isinstance(basis, ElementBasis) and basis.has_piola):
        return field
    assert field.dof_map is not None and field.element is not None
    functionals = field.dof_map.functionals
    assert functionals is not None

    degree = 0
    powers: list[int] = []
    for place, leaf in enumerate(field.element.leaves()):
        piola = basis.parts[place].piola
        order = mapping.pushed_forward(functionals.parts[place].degree, piola, leaf.family)
        degree = max(degree, order.degree)
        powers += [order.power] * field.parts[place].size
    if field.table is not None:
        degree = max(degree, field.degree)
    return replace(field, degree=degree, powers=tuple(powers) if any(powers) else ())


def require_movable(field: Field) -> None:
    """Refuse a field of which it is not known how it changes with the nodes."""
    if field.dof_map is None or not field.has_dofs or field.dof_map.functionals is None:
        _require_unmapped(field)
    elif isinstance(field.dof_map.basis, ElementBasis) and field.dof_map.basis.has_piola:
        _require_exact(field)


def _require_unmapped(field: Field) -> None:
    """Without its element's functionals, a field can only take its values along with its cells."""
    leaves = [] if field.element is None else list(field.element.leaves())
    is_from_arrays = not field.space
    if not (
        is_from_arrays or (leaves and all(leaf.family in UNMAPPED_FAMILIES for leaf in leaves))
    ):
        what = "an expression" if field.space == EXPRESSION else "a function without its DOFs"
        raise InputError(
            f"This network holds {what}, and it is not known how that changes with the nodes. "
            "Convert the Functions themselves, and keep their DOFs."
        )


def _reordered(field: Field, old_degree: int, old_tables: Tables, hidden: HiddenLayers) -> Field:
    """A `field` for the `hidden` layers, which have the old cells in other vertex orders."""
    old_order = old_tables.mesh.order
    assert old_order is not None
    shape = old_tables.mesh.shape

    def in_new_order(values: Array) -> Array:
        as_given = lattice_ordering(shape, old_order, old_degree).inverse().apply(values)
        return lattice_ordering(shape, hidden.order, old_degree).apply(as_given)

    dof_map = field.dof_map
    if dof_map is None or not field.has_dofs:
        return field.with_table(in_new_order(field.all_values(old_tables)[: len(old_order)]))
    if not isinstance(dof_map.basis, ElementBasis):
        by_point = dof_map.indices.reshape(len(old_order), shape.lattice_size(old_degree), -1)
        indices = in_new_order(by_point).reshape(dof_map.indices.shape)
        return replace(field, table=None, dof_map=replace(dof_map, indices=indices))

    basis = dof_map.basis
    parts = basis.parts
    if field.degree != old_degree:
        to_new = nodal_basis(shape, old_degree, shape.lattice(field.degree))
        parts = tuple(replace(part, table=to_new @ part.table) for part in parts)
    point_count = parts[0].table.shape[1]
    # A fit has points of its own, but no Piola map that would need the slopes there.
    forms = shape.lattice(0).repeat(point_count, axis=0)
    if not basis.fit.size:
        forms = shape.lattice(field.degree)
    basis = replace(
        basis,
        parts=parts,
        degree=field.degree,
        has_powers=bool(field.powers),
        slopes=geometry_slopes(hidden.tables.description, forms),
        fit=basis.fit if basis.fit.size else np.empty((0, point_count)),
        symmetries=find_symmetries(shape, hidden.order),
    )
    return replace(field, table=None, dof_map=replace(dof_map, basis=basis))
