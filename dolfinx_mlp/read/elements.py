"""An element's parts and their bases on the reference cell, from Basix alone.

DOLFINx's compiled expressions are no help here: with a test function they mistake the blocked
parts of a mixed space, and before 0.11 the DOF transformations of all but the first cells.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import TypeAlias

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.piola import IDENTITY
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables.element_basis import (
    ORIENTATION_CODES,
    ElementPart,
    Transformations,
)
from dolfinx_mlp.tables.functionals import PartFunctionals
from dolfinx_mlp.tolerances import TABULATION

# What `basix.ufl.element` and its like return.
Element: TypeAlias = ufl.AbstractFiniteElement


def parts(element: Element) -> Iterator[Element]:
    """The elements that a mixed one is made of, however nested, in the order of their DOFs."""
    if not element.is_mixed:
        yield element
        return
    for part in element.sub_elements:
        yield from parts(part)


def unblocked(part: Element) -> Element:
    """The element that a blocked or symmetric part repeats, or the part itself."""
    return part.sub_elements[0] if part.sub_elements else part


def part_sizes(function: ufl.Coefficient) -> list[int]:
    """The components that each part of a function's element has."""
    if not function.ufl_element().is_mixed:
        return [int(np.prod(function.ufl_shape))]
    domain = function.ufl_function_space().ufl_domain()
    spaces = [ufl.FunctionSpace(domain, part) for part in parts(function.ufl_element())]
    return [int(np.prod(space.value_shape)) for space in spaces]


def part_with(function: ufl.Coefficient, component: int) -> tuple[Element, range]:
    """The part of a function's element that has the flat `component`, and all that it has."""
    ends = np.cumsum([0, *part_sizes(function)]).tolist()
    place = bisect_right(ends, component) - 1
    return list(parts(function.ufl_element()))[place], range(ends[place], ends[place + 1])


def space_name(element: Element) -> str:
    """The families and degrees of an element, in words that every DOLFINx gives alike."""
    names = []
    for part in map(unblocked, parts(element)):
        prefix = "discontinuous " if part.discontinuous else ""
        names.append(f"{prefix}{part.family_name} {part.degree}")
    return " x ".join(names)


def is_one_point(element: Element) -> bool:
    """Whether an unblocked element is a quadrature element that is constant on each cell."""
    return element.is_quadrature and element.dim == 1


def is_mapped(element: Element) -> bool:
    """Whether an unblocked element's values depend on the cell's Jacobian."""
    return not element.is_quadrature and element.map_type != basix.MapType.identity


def is_transformed(element: Element) -> bool:
    """Whether an unblocked element's basis depends on the orientation of the cell's faces."""
    # Where a transformation only permutes the DOFs, DOLFINx has built it into the dofmap.
    return not (element.is_quadrature or element.basix_element.dof_transformations_are_permutations)


def is_uniform(element: Element) -> bool:
    """Whether the basis is the same on every cell, as that of Lagrange and DG elements is."""
    return not any(is_mapped(e) or is_transformed(e) for e in map(unblocked, parts(element)))


def is_plain(element: Element) -> bool:
    """Whether it is one such scalar element, or a block of them."""
    is_scalar = not (element.is_mixed or unblocked(element).reference_value_shape)
    return is_scalar and not element.is_symmetric and is_uniform(element)


def element_part(part: Element, points: Array) -> ElementPart:
    """An element that is not mixed, with its table at the reference `points` `(p, tdim)`."""
    element = unblocked(part)
    table = reference_basis(element, points).transpose(1, 0, 2)
    table = np.where(np.abs(table - table.round()) <= TABULATION, table.round(), table)
    piola = element.map_type.name if is_mapped(element) else IDENTITY
    transformations = _transformations(element, len(table))
    return ElementPart(np.ascontiguousarray(table), transformations, piola, _copies(part))


def parts_at_own_points(element: Element) -> list[ElementPart]:
    """Those of any element, with their tables at the points that their DOFs are made of."""
    return [element_part(part, _own_points(unblocked(part))) for part in parts(element)]


def _own_points(element: Element) -> Array:
    if element.is_quadrature:
        return np.asarray(element.custom_quadrature()[0], float)
    return np.asarray(element.basix_element.points, float)


def _copies(part: Element) -> tuple[int, ...]:
    if not part.sub_elements:
        return (0,)
    if not part.is_symmetric:
        return tuple(range(part.block_size))
    # It stores the lower triangle, row by row.
    side = int(np.sqrt(2 * part.block_size))
    places = np.indices((side, side)).reshape(2, -1)
    rows = places.max(axis=0)
    return tuple((rows * (rows + 1) // 2 + places.min(axis=0)).tolist())


def part_functionals(part: Element) -> PartFunctionals:
    """What the DOFs of an element that is not mixed measure. For `on_facets`, see below."""
    element = unblocked(part)
    on_facets = np.zeros((0, element.dim), np.int8)
    points = _own_points(element)
    if element.is_quadrature:
        return PartFunctionals(0, _copies(part), points, np.empty((0, 1, len(points))), on_facets)

    own = element.basix_element
    degree = max(element.embedded_superdegree, 0)
    if own.interpolation_is_identity and not (is_mapped(element) or is_transformed(element)):
        # An element with an order of its own may list its points in the usual one.
        if len(own.dof_ordering):
            points = points[reference_basis(element, points)[..., 0].argmax(axis=0)]
        weights = np.empty((0, 1, len(points)))
    else:
        weights = np.array(own.interpolation_matrix, float).reshape(own.dim, -1, len(points))
    return PartFunctionals(degree, _copies(part), points, weights, on_facets)


def dofs_on_facets(part: Element, shape: Shape) -> Array:
    """`PartFunctionals.on_facets`, on cells of this `shape`."""
    element = unblocked(part)
    on_facets = np.zeros((shape.facet_count, element.dim), np.int8)
    if not element.is_quadrature:
        closures = element.basix_element.entity_closure_dofs[shape.dim - 1]
        for form, dofs in zip(shape.dolfinx_facets, closures, strict=True):
            on_facets[form, dofs] = 1
    return on_facets


def _transformations(element: Element, dof_count: int) -> Transformations:
    """Ask Basix what each code of each edge and face does to its DOFs."""
    entities = list(_oriented_entities(element.basix_element)) if is_transformed(element) else []
    width = max((len(dofs) for dofs, _, _ in entities), default=0)
    bits = np.zeros((dof_count, 2), np.int32)
    columns = np.arange(dof_count, dtype=np.int32)[:, None].repeat(width, axis=1)
    weights = np.zeros((dof_count, ORIENTATION_CODES, width))
    weights[:, :, :1] = 1
    for dofs, shift, mask in entities:
        bits[dofs] = shift, mask
        columns[dofs, : len(dofs)] = dofs
        for code in range(mask + 1):
            matrix = np.eye(dof_count, dtype=element.basix_element.dtype)
            element.basix_element.T_apply(matrix.reshape(-1), dof_count, code << shift)
            # The matrix transforms the basis functions, and so its transpose the DOFs.
            block = matrix[np.ix_(dofs, dofs)].T
            weights[dofs, code, : len(dofs)] = block
    return Transformations(bits, columns, weights)


def _oriented_entities(
    element: basix.finite_element.FiniteElement,
) -> Iterator[tuple[list[int], int, int]]:
    """The DOFs of each face and edge of a Basix element, and the shift and mask of its code.

    In DOLFINx's permutation info, each face of a solid has three bits, and then each edge one.
    """
    entity_dofs = element.entity_dofs
    faces = entity_dofs[2] if len(entity_dofs) == 4 else []
    edges = entity_dofs[1] if len(entity_dofs) >= 3 else []
    for number, dofs in enumerate(faces):
        yield list(dofs), 3 * number, 7
    for number, dofs in enumerate(edges):
        yield list(dofs), 3 * len(faces) + number, 1


def reference_basis(element: Element, points: Array) -> Array:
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


def with_constants(element: Element, dtype: np.dtype) -> Element:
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
