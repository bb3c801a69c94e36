"""An element's basis at points of a cell, from Basix alone.

DOLFINx's compiled expressions are no help here: with a test function they mistake the blocked
parts of a mixed space, and before 0.11 the DOF transformations of all but the first cells.
"""

from collections.abc import Iterator
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.tolerances import TABULATION


def parts(element: Any) -> Iterator[Any]:
    """The elements that a mixed one is made of, however nested, in the order of their DOFs."""
    if not element.is_mixed:
        yield element
    for part in element.sub_elements if element.is_mixed else ():
        yield from parts(part)


def unblocked(part: Any) -> Any:
    """The element that a blocked or symmetric part repeats, or the part itself."""
    return part.sub_elements[0] if part.sub_elements else part


def part_with(function: Any, component: int) -> tuple[Any, range]:
    """The part of a function's element that has the flat `component`, and all that it has."""
    domain, stop = function.ufl_function_space().ufl_domain(), 0
    if not function.ufl_element().is_mixed:
        return function.ufl_element(), range(int(np.prod(function.ufl_shape)))
    for part in parts(function.ufl_element()):
        start, stop = stop, stop + int(np.prod(ufl.FunctionSpace(domain, part).value_shape))
        if component < stop:
            break
    return part, range(start, stop)


def space_name(element: Any) -> str:
    """The families and degrees of an element, in words that every DOLFINx gives alike."""
    names = [
        f"{'discontinuous ' * e.discontinuous}{e.family_name} {e.degree}"
        for e in map(unblocked, parts(element))
    ]
    return " x ".join(names)


def is_one_point(element: Any) -> bool:
    """Whether an unblocked element is a quadrature element that is constant on each cell."""
    return element.is_quadrature and element.dim == 1


def is_mapped(element: Any) -> bool:
    """Whether an unblocked element's values depend on the cell's Jacobian."""
    return not element.is_quadrature and element.map_type != basix.MapType.identity


def is_transformed(element: Any) -> bool:
    """Whether an unblocked element's basis depends on the orientation of the cell's faces."""
    # Where a transformation only permutes the DOFs, DOLFINx has built it into the dofmap.
    return not (element.is_quadrature or element.basix_element.dof_transformations_are_permutations)


def is_uniform(element: Any) -> bool:
    """Whether the basis is the same on every cell, as that of Lagrange and DG elements is."""
    return not any(is_mapped(e) or is_transformed(e) for e in map(unblocked, parts(element)))


def tabulate(element: Any, points: Array, jacobians: Array, orientations: Array) -> Array:
    """The basis `(cells, p, m, DOFs of a cell)` at the reference `points` `(p, d)`.

    Args:
        jacobians: `(cells, p, gdim, d)`, or `(cells, 1, gdim, d)` for affine cells.
        orientations: `(cells,)`, DOLFINx's permutation info.
    """
    blocks = [
        _repeated(part, _tabulate_one(unblocked(part), points, jacobians, orientations))
        for part in parts(element)
    ]
    ends = np.cumsum([(0, 0)] + [block.shape[2:] for block in blocks], axis=0)
    basis = np.zeros((len(jacobians), len(points), *ends[-1]))
    for block, start, end in zip(blocks, ends, ends[1:], strict=False):
        basis[:, :, start[0] : end[0], start[1] : end[1]] = block
    return basis


def interpolated_dofs(element: Any, values: Array, jacobians: Array, orientations: Array) -> Array:
    """A Piola-mapped element's DOFs `(cells, n)` for `values` `(cells, p, m)` at its own points."""
    own = element.basix_element
    basis = tabulate(element, np.asarray(own.points, float), jacobians, orientations)
    pulled = np.linalg.pinv(_piola(element.map_type, jacobians)) @ np.concatenate(
        [basis, values[..., None]], axis=3
    )
    moments = np.einsum(
        "nrp,cprk->cnk", own.interpolation_matrix.reshape(own.dim, -1, len(own.points)), pulled
    )
    return np.linalg.solve(moments[..., :-1], moments[..., -1:])[..., 0]


def reference_basis(element: Any, points: Array) -> Array:
    """An unblocked element's basis `(p, DOFs, components)` on the reference cell."""
    if is_one_point(element):
        return np.ones((len(points), 1, 1))
    if element.is_quadrature:  # then the points are its own
        return np.eye(len(points))[..., None]
    own = element.basix_element
    return np.array(own.tabulate(0, np.ascontiguousarray(points, own.dtype))[0], float)


def as_picks(table: Array) -> Array | None:
    """The column `(p,)` that each row of `table` picks out, if but for rounding it does so."""
    picks = table.argmax(axis=1)
    return picks if np.abs(table - np.eye(table.shape[1])[picks]).max() <= TABULATION else None


def _tabulate_one(element: Any, points: Array, jacobians: Array, orientations: Array) -> Array:
    basis = reference_basis(element, points).transpose(0, 2, 1)[None]
    if is_transformed(element):
        distinct, kinds = np.unique(orientations, return_inverse=True)
        own, size = element.basix_element, basis.shape[3]
        matrices = np.tile(np.eye(size, dtype=own.dtype), (len(distinct), 1, 1))
        for matrix, orientation in zip(matrices, distinct.tolist(), strict=True):
            own.T_apply(matrix.reshape(-1), size, orientation)
        basis = (basis @ matrices.transpose(0, 2, 1)[:, None])[kinds]
    return _piola(element.map_type, jacobians) @ basis if is_mapped(element) else basis


def _piola(kind: Any, jacobians: Array) -> Array:
    """The matrices `(cells, p, m, reference components)` that push values forward."""
    gdim, dim = jacobians.shape[2:]
    if gdim == dim:
        volumes, inverses = np.linalg.det(jacobians), np.linalg.inv(jacobians)
    else:
        q, r = np.linalg.qr(jacobians)
        volumes, inverses = np.abs(np.linalg.det(r)), np.linalg.solve(r, q.swapaxes(2, 3))
    if kind == basix.MapType.L2Piola:
        return 1 / volumes[..., None, None]
    is_covariant = kind in (basix.MapType.covariantPiola, basix.MapType.doubleCovariantPiola)
    once = inverses.swapaxes(2, 3) if is_covariant else jacobians / volumes[..., None, None]
    if kind in (basix.MapType.covariantPiola, basix.MapType.contravariantPiola):
        return once
    return np.einsum("cpik,cpjl->cpijkl", once, once).reshape(*once.shape[:2], gdim**2, dim**2)


def _repeated(part: Any, basis: Array) -> Array:
    """The basis of a blocked part, whose components' DOFs alternate."""
    if not part.sub_elements:
        return basis
    components = np.eye(part.block_size)
    if part.is_symmetric:  # it stores the lower triangle, row by row
        places = np.indices(2 * [int(np.sqrt(2 * part.block_size))]).reshape(2, -1)
        row, column = places.max(axis=0), places.min(axis=0)
        components = components[row * (row + 1) // 2 + column]
    return np.kron(basis, components)


def with_constants(element: Any, dtype: Any) -> Any:
    """`element` with DG0, which can be evaluated anywhere, in place of one-point quadrature."""
    if element.is_mixed:
        return basix.ufl.mixed_element([with_constants(e, dtype) for e in element.sub_elements])
    if not is_one_point(unblocked(element)):
        return element
    constant = basix.ufl.element("DG", element.cell_type, 0, dtype=dtype)
    if not element.sub_elements:
        return constant
    shape = element._block_shape if element.is_symmetric else element.reference_value_shape
    return basix.ufl.blocked_element(constant, shape, element.is_symmetric or None)
