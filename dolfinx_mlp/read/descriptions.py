"""From an element of Basix to the `Element` that a network keeps."""

import numpy as np
import ufl

from dolfinx_mlp.read import elements
from dolfinx_mlp.shapes.element import CUSTOM, MIXED, QUADRATURE, Element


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
