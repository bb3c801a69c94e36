"""A proof that a UFL expression is a polynomial on each affine cell, and a bound on its degree.

UFL's own estimate gives every expression a degree, and sampling can miss a kink between the
samples. So each operator is judged by its kind: all but the polynomial ones must act on operands
that are constant on each cell.
"""

from typing import Any

import basix
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_mlp.errors import InputError

WAY_OUT = "Interpolate it into a Lagrange or DG space, and convert that function."

_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Variable,
    classes.Conj,
    classes.Real,
    classes.Imag,
)
_NEED_A_FACET_OR_FORM = (
    classes.Argument,
    classes.Restricted,
    classes.GeometricFacetQuantity,
    classes.CellAvg,
    classes.FacetAvg,
    classes.QuadratureWeight,
)


def polynomial_degree(expression: Any) -> int:
    """The degree of `expression` at most, or an error if it is no piecewise polynomial."""
    if expression.ufl_free_indices:
        raise InputError("The expression has free indices. Wrap it in ufl.as_tensor.")
    degrees: dict[Any, int] = {}
    expanded = expand_derivatives(expression)
    for node in unique_post_traversal(expanded):
        degrees[node] = _node_degree(node, [degrees[operand] for operand in node.ufl_operands])
    return degrees[expanded]


def _node_degree(node: Any, operands: list[int]) -> int:
    if isinstance(node, _NEED_A_FACET_OR_FORM):
        raise InputError(
            f"The expression contains a {type(node).__name__}, which has no value at a point of a "
            "cell. Build it from Functions, Constants and coordinates."
        )
    if isinstance(node, classes.Coefficient):
        return _element_degree(node.ufl_element())
    if isinstance(node, classes.SpatialCoordinate | classes.CellCoordinate):
        return 1
    if isinstance(node, classes.Grad):
        return max(operands[0] - 1, 0)
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, _LINEAR) or not any(operands):
        return max(operands, default=0)
    if isinstance(node, classes.Division) and not operands[1]:
        return operands[0]
    if isinstance(node, classes.Conditional):  # a condition that varies was refused before it
        return max(operands)
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        if exponent >= 0 and exponent.is_integer():
            return operands[0] * int(exponent)
    raise InputError(
        f"The expression is not a piecewise polynomial: it applies {type(node).__name__} to "
        f"something that varies within a cell, so no network equals it. {WAY_OUT}"
    )


def _element_degree(element: Any) -> int:
    if element.sub_elements:
        return max(map(_element_degree, element.sub_elements))
    if element.is_quadrature:
        raise InputError(
            "A function in a quadrature element has values at its quadrature points alone, and is "
            "no polynomial. Project it onto a DG space, and convert that function."
        )
    if element.polyset_type != basix.PolysetType.standard:
        raise InputError(
            f"The macro element {element.family_name} is not one polynomial on each cell. "
            "Interpolate the function into a Lagrange space on the refined mesh."
        )
    if isinstance(element.pullback, ufl.pullback.CustomPullback | ufl.pullback.UndefinedPullback):
        raise InputError(f"The element {element} has a map that may not be polynomial. {WAY_OUT}")
    return max(element.embedded_superdegree, 0)
