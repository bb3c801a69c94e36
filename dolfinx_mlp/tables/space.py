"""A field's DOFs as DOLFINx has them: in one vector, and in each cell in its element's order."""

from dataclasses import replace
from itertools import accumulate
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_mlp.arrays import Array, shown
from dolfinx_mlp.errors import InputError, UnknownPartError
from dolfinx_mlp.kernels.groups import compact
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.shapes.ordering import lattice_ordering
from dolfinx_mlp.tables.dofs import CellMatrices, DofMap, unblock
from dolfinx_mlp.tables.element_basis import ElementBasis
from dolfinx_mlp.tables.fields import EXPRESSION, Field, spans
from dolfinx_mlp.tables.functionals import Functionals
from dolfinx_mlp.tables.piecewise import Piecewise

# A part's map must stay the same object, by which probes and series know it again.
_maps_of_parts: WeakKeyDictionary[DofMap, dict[range, DofMap]] = WeakKeyDictionary()


def whole_vector(dof_map: DofMap, vector: Array) -> Array:
    """The flat vector of all DOFs, with zeros for those that no cell has."""
    dtype = np.complex128 if dof_map.is_complex else np.float64
    whole = np.zeros((dof_map.total_rows, dof_map.block_size), dtype)
    used = compact(dof_map.indices, len(dof_map.numbers))[0]
    whole[dof_map.numbers[used]] = vector[used]
    return whole.ravel()


def dof_vector(piecewise: Piecewise) -> Array:
    """The fields' whole vectors, one after the other."""
    vectors = []
    for field in piecewise.fields:
        assert field.dof_map is not None and field.vector is not None
        vectors.append(whole_vector(field.dof_map, field.vector))
    return np.concatenate(vectors)


def has_own_vector(field: Field) -> bool:
    """Whether the vector of one DOLFINx function gives a field's values."""
    return field.has_dofs and field.dof_map is not None and field.dof_map.owned is not None


def functionals_of(field: Field, purpose: str) -> Functionals:
    """Those of a field that has DOFs, unless they are not known."""
    assert field.dof_map is not None
    if field.dof_map.functionals is None:
        raise InputError(
            f"{purpose} needs the function's element. That is not kept for a list of pieces, for "
            "a function that degree= has lowered, or in files of formats 1 to 3. Convert one "
            "Function, and save it again."
        )
    return field.dof_map.functionals


def element_rows(field: Field, mesh: Mesh, cells: Array | slice = slice(None)) -> Array:
    """The rows `(n, w)` of a field's vector that some cells have, in the order of a dofmap."""
    dof_map = field.dof_map
    assert dof_map is not None and dof_map.functionals is not None and mesh.order is not None
    indices = dof_map.indices[cells]
    if dof_map.basis is not None:
        return indices
    picks = dof_map.functionals.picks
    ordering = lattice_ordering(mesh.shape, mesh.order[cells], field.degree)
    as_given = ordering.inverse().apply(indices.reshape(len(indices), *picks.shape))
    first_picks = np.unique(picks, return_index=True)[1]
    return as_given.reshape(len(indices), picks.size).take(first_picks, axis=1)


def element_dofs(field: Field, mesh: Mesh, cells: Array | slice = slice(None)) -> Array:
    """The same as places `(n, DOFs)` in the whole, flattened vector."""
    assert field.dof_map is not None
    rows = field.dof_map.numbers.take(element_rows(field, mesh, cells))
    return unblock(rows, field.dof_map.block_size)


def sub_function(piecewise: Piecewise, index: int) -> Piecewise:
    """Part `index` of a mixed function, as if that sub-function had been converted."""
    field = _mixed_field(piecewise, index)
    element = field.element
    assert element is not None
    leaf_counts = [len(list(each.leaves())) for each in element.sub_elements]
    own_leaves = spans(leaf_counts)[index]
    ends = [0, *accumulate(part.size for part in field.parts)]
    components = slice(ends[own_leaves.start], ends[own_leaves.stop])

    powers = field.powers[components]
    own = replace(
        field,
        value_shape=element.sub_elements[index].value_shape,
        parts=field.parts[own_leaves],
        powers=powers if any(powers) else (),
        space=" x ".join(field.space.split(" x ")[own_leaves]),
        element=element.sub_elements[index],
    )
    if " and " in field.space:
        own = replace(own, space=field.space)
    if field.table is not None:
        own = replace(own, table=np.ascontiguousarray(field.table[:, :, components]))
    if field.dof_map is not None:
        known = _maps_of_parts.setdefault(field.dof_map, {})
        key = range(own_leaves.start, own_leaves.stop)
        if key not in known:
            lattice_size = piecewise.description.shape.lattice_size(field.degree)
            known[key] = _sub_map(field.dof_map, own_leaves, components, lattice_size, own)
        own = replace(own, dof_map=known[key])
    return Piecewise(piecewise.tables, (own,), own.value_shape)


def _mixed_field(piecewise: Piecewise, index: int) -> Field:
    field = piecewise.fields[0]
    if len(piecewise.fields) > 1:
        raise UnknownPartError(
            f"This network has the fields {list(piecewise.names)}. Choose one by its name."
        )
    if field.element is None and len(field.parts) > 1 and field.space != EXPRESSION:
        raise UnknownPartError(
            "This network lacks its element, as the files of formats 1 to 3 do. Take the part's "
            "components from the values, or convert the function and save it again."
        )
    if field.element is None or not field.element.sub_elements:
        raise UnknownPartError(
            "This network is no mixed function, and so has no parts. Take a component from its "
            "values, or choose the part before a derivative."
        )
    count = len(field.element.sub_elements)
    if not -count <= index < count:
        raise UnknownPartError(f"The mixed function has {count} parts, and no part {shown(index)}.")
    return field


def _sub_map(
    dof_map: DofMap, leaves: slice, components: slice, lattice_size: int, own: Field
) -> DofMap:
    """The map of some `leaves` of a mixed element, which give these `components` of its value."""
    basis = dof_map.basis
    count = len(dof_map.indices)
    if isinstance(basis, CellMatrices):
        kind_count, _, dof_count = basis.matrices.shape
        by_point = basis.matrices.reshape(kind_count, lattice_size, -1, dof_count)
        matrices = by_point[:, :, components].reshape(kind_count, -1, dof_count)
        return replace(dof_map, basis=replace(basis, matrices=np.ascontiguousarray(matrices)))

    functionals = dof_map.functionals
    if isinstance(basis, ElementBasis):
        ends = [0, *accumulate(part.dof_count for part in basis.parts)]
        indices = dof_map.indices[:, ends[leaves.start] : ends[leaves.stop]]
        basis = replace(basis, parts=basis.parts[leaves], has_powers=bool(own.powers))
    else:
        width = dof_map.indices.shape[1] // lattice_size
        indices = dof_map.indices.reshape(count, lattice_size, width)[:, :, components]
        indices = indices.reshape(count, lattice_size * own.value_size)
    if functionals is not None:
        first_dof = sum(part.dof_count for part in functionals.parts[: leaves.start])
        picks = functionals.picks[:, components] - first_dof
        functionals = replace(functionals, parts=functionals.parts[leaves], picks=picks)
    indices = np.ascontiguousarray(indices)
    return replace(dof_map, indices=indices, basis=basis, functionals=functionals)
