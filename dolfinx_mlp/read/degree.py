"""A proof that a UFL expression is a polynomial on each affine cell, and a bound on its degree.

UFL's own estimate gives every expression a degree, and sampling can miss a kink between the
samples. So each operator is judged by its kind: all but the polynomial ones must act on operands
that are constant on each cell. Each component has a degree of its own, as a mixed element's do.
"""

from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.read.elements import is_one_point, part_with, unblocked
from dolfinx_mlp.read.scalars import Leaf, analyse

WAY_OUT = "Interpolate it into a Lagrange or DG space, and convert that function."
LONGEST_NAME = 80

_LINEAR = (classes.Sum, classes.Conj, classes.Real, classes.Imag, classes.Conditional)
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
    for kind in _NEED_A_FACET_OR_FORM:
        for node in extract_type(expression, kind):
            raise InputError(
                f"The expression contains a {type(node).__name__}, which has no value at a point "
                "of a cell. Build it from Functions, Constants and coordinates."
            )
    return max(analyse(expression, _leaf_degree, _operator_degree))


def _leaf_degree(node: Any, leaf: Leaf) -> int:
    degree = int(isinstance(leaf.terminal, classes.SpatialCoordinate | classes.CellCoordinate))
    if isinstance(leaf.terminal, classes.Coefficient):
        degree = _part_degree(part_with(leaf.terminal, leaf.component)[0])
    return max(degree - len(leaf.axes), 0)


def _operator_degree(node: Any, operands: list[int]) -> int:
    # A condition that varies is refused before its conditional.
    if not any(operands) or isinstance(node, _LINEAR):
        return max(operands)
    if isinstance(node, classes.Product):
        return sum(operands)
    culprit = next(i for i, operand in enumerate(operands) if operand)
    if isinstance(node, classes.Division):
        culprit = 1
        if not operands[1]:
            return operands[0]
    if isinstance(node, classes.Power) and (exponent := _whole_number(node.ufl_operands[1])) >= 0:
        return operands[0] * exponent
    raise InputError(
        f"The expression is not a piecewise polynomial: {_name(node)} applies "
        f"{type(node).__name__} to {_name(node.ufl_operands[culprit])}, which varies within a "
        f"cell, so no network equals it. {WAY_OUT}"
    )


def _name(node: Any) -> str:
    name = str(node)
    return name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."


def _whole_number(exponent: Any) -> int:
    """The present value of an exponent made of numbers and Constants; -1 for any other."""
    allowed = (classes.ConstantValue, classes.Constant, classes.MultiIndex)
    if not all(isinstance(leaf, allowed) for leaf in traverse_unique_terminals(exponent)):
        return -1
    values = {c: np.asarray(c.value).tolist() for c in extract_constants(exponent)}
    numbers = {c: ufl.as_tensor(v) if c.ufl_shape else ufl.as_ufl(v) for c, v in values.items()}
    value = complex(ufl.replace(exponent, numbers)(()))
    return int(value.real) if not value.imag and value.real.is_integer() else -1


def _part_degree(part: Any) -> int:
    element = unblocked(part)
    if is_one_point(element):
        return 0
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
