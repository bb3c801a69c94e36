"""From an element of Basix to the `Element` that a network keeps, and back."""

from contextlib import suppress

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_mlp.read import elements
from dolfinx_mlp.read.compat import quadrature_options
from dolfinx_mlp.shapes.element import CUSTOM, MIXED, QUADRATURE, Element

SCHEMES = ("default", "Gauss-Jacobi", "GLL", "Xiao-Gimbutas")
# Basix takes the number of a custom rule's points for its degree, and no scheme need be that large.
HIGHEST_SCHEME_DEGREE = 60


def describe_element(element: elements.Element, domain: ufl.Mesh) -> Element:
    """An `element` as it is on that mesh, whose dimension a Piola map's value has."""
    value_shape = tuple(map(int, ufl.FunctionSpace(domain, element).value_shape))
    if element.is_mixed:
        sub_elements = tuple(describe_element(each, domain) for each in element.sub_elements)
        return Element(MIXED, value_shape, sub_elements=sub_elements)

    scalar = elements.unblocked(element)
    block_shape = value_shape if element.sub_elements else ()
    is_symmetric = bool(element.sub_elements and element.is_symmetric)
    if scalar.is_quadrature:
        points, weights = scalar.custom_quadrature()
        return Element(
            QUADRATURE,
            value_shape,
            scalar.degree,
            block_shape=block_shape,
            is_symmetric=is_symmetric,
            points=tuple(map(tuple, np.asarray(points, float).tolist())),
            weights=tuple(np.asarray(weights, float).tolist()),
        )
    if not hasattr(scalar, "_element"):
        return Element(CUSTOM, value_shape, block_shape=block_shape)
    own = scalar.basix_element
    return Element(
        own.family.name,
        value_shape,
        own.degree,
        lagrange_variant=own.lagrange_variant.name,
        dpc_variant=own.dpc_variant.name,
        is_discontinuous=own.discontinuous,
        block_shape=block_shape,
        is_symmetric=is_symmetric,
        dof_ordering=tuple(map(int, own.dof_ordering)),
    )


def basix_element(element: Element, cell_type: str, dtype: np.dtype) -> elements.Element:
    """The element that was described, unless it is CUSTOM. Its real numbers are of `dtype`."""
    if element.sub_elements:
        own = [basix_element(each, cell_type, dtype) for each in element.sub_elements]
        return basix.ufl.mixed_element(own)
    if element.family == QUADRATURE:
        scalar = _quadrature_element(element, cell_type, dtype)
    else:
        scalar = basix.ufl.element(
            getattr(basix.ElementFamily, element.family),
            cell_type,
            element.degree,
            lagrange_variant=getattr(basix.LagrangeVariant, element.lagrange_variant),
            dpc_variant=getattr(basix.DPCVariant, element.dpc_variant),
            discontinuous=element.is_discontinuous,
            dtype=dtype,
            **{"dof_ordering": list(element.dof_ordering)} if element.dof_ordering else {},
        )
    if not element.block_shape:
        return scalar
    return basix.ufl.blocked_element(scalar, element.block_shape, element.is_symmetric or None)


def _quadrature_element(element: Element, cell_type: str, dtype: np.dtype) -> elements.Element:
    """Only one that is made from a scheme has a degree, and so equals the original."""
    points = np.array(element.points, dtype)
    weights = np.array(element.weights, dtype)
    options = quadrature_options(dtype)
    if element.degree <= HIGHEST_SCHEME_DEGREE:
        for scheme in SCHEMES:
            # Most schemes are for some cells and degrees only.
            with suppress(RuntimeError, ValueError):
                made = basix.ufl.quadrature_element(
                    cell_type, (), scheme, element.degree, **options
                )
                if all(map(np.array_equal, made.custom_quadrature(), (points, weights))):
                    return made
    return basix.ufl.quadrature_element(cell_type, points=points, weights=weights, **options)
