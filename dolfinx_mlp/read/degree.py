"""A proof that a UFL expression is a polynomial on each cell, and a bound on its degree.

UFL's own estimate gives every expression a degree, and sampling can miss a kink between the
samples. So each operator is judged by its kind: all but the polynomial ones must act on operands
that are constant on each cell. Each component has a degree of its own, as a mixed element's do.
On a mapped cell the polynomial may be divided by a power of the Jacobian's size.
"""

from functools import partial

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.read.elements import Element, is_one_point, part_with, unblocked
from dolfinx_mlp.read.scalars import Leaf, analyse
from dolfinx_mlp.shapes.mapping import Mapping, Order

WAY_OUT = "Interpolate it into a Lagrange or DG space, or pass degree=k to approximate it."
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


class NotPolynomialError(InputError):
    """No network equals the function, but one may approximate it."""


def polynomial_orders(expression: Expr, mapping: Mapping) -> list[Order]:
    """The order of each component at most, or an error if it has none."""
    for kind in _NEED_A_FACET_OR_FORM:
        for node in extract_type(expression, kind):
            raise InputError(
                f"The expression contains a {type(node).__name__}, which has no value at a point "
                "of a cell. Build it from Functions, Constants and coordinates."
            )
    return analyse(expression, partial(_leaf_order, mapping), partial(_operator_order, mapping))


def _leaf_order(mapping: Mapping, node: Expr, leaf: Leaf) -> Order:
    if isinstance(leaf.terminal, classes.Coefficient):
        order = _part_order(mapping, part_with(leaf.terminal, leaf.component)[0])
    else:
        order = _geometric_order(mapping, leaf.terminal)
    for _ in leaf.axes:
        order = mapping.derivative(order)
    if mapping.degree and extract_type(node, classes.ReferenceGrad):
        # It lacks the factor J⁻¹ that was counted, and so is that times J.
        order = Order(order.degree + len(leaf.axes) * mapping.degree, order.power)
    return order


def _geometric_order(mapping: Mapping, terminal: Expr) -> Order:
    if isinstance(terminal, classes.SpatialCoordinate):
        return Order(mapping.degree or 1)
    if isinstance(terminal, classes.CellCoordinate):
        return Order(1)
    if mapping.degree and isinstance(terminal, classes.Jacobian):
        return Order(mapping.slope_degree)
    if mapping.degree and isinstance(terminal, classes.JacobianInverse):
        return mapping.derivative(Order(1))
    if mapping.degree and isinstance(terminal, classes.JacobianDeterminant):
        return Order(mapping.step * mapping.volume_degree, mapping.step - 1)
    if mapping.is_embedded and isinstance(terminal, classes.CellNormal):
        return Order(mapping.volume_degree, 1)
    return Order(0)


def _operator_order(mapping: Mapping, node: Expr, operands: list[Order]) -> Order:
    varying = [i for i, operand in enumerate(operands) if operand != Order(0)]
    if not varying:
        return Order(0)
    if isinstance(node, _LINEAR):
        # A condition that varies is refused before its conditional.
        terms = operands[1:] if isinstance(node, classes.Conditional) else operands
        order = mapping.common(terms)
        if order is None:
            raise NotPolynomialError(
                f"On a curved surface, {_name(node)} is no polynomial over a power of the "
                f"Jacobian's size: only some of its terms hold a root. {WAY_OUT}"
            )
        return order
    if isinstance(node, classes.Product):
        left, right = operands
        return Order(left.degree + right.degree, left.power + right.power)
    if isinstance(node, classes.Division) and varying == [0]:
        return operands[0]
    if isinstance(node, classes.Power):
        exponent = _whole_number(node.ufl_operands[1])
        if exponent >= 0:
            return Order(operands[0].degree * exponent, operands[0].power * exponent)
    culprit = node.ufl_operands[1 if isinstance(node, classes.Division) else varying[0]]
    raise NotPolynomialError(
        f"The expression is not a piecewise polynomial: {_name(node)} applies "
        f"{type(node).__name__} to {_name(culprit)}, which varies within a cell, so no network "
        f"equals it. {WAY_OUT}"
    )


def _name(node: Expr) -> str:
    name = str(node)
    return name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."


def _whole_number(exponent: Expr) -> int:
    """The present value of an exponent made of numbers and Constants; -1 for any other."""
    allowed = (classes.ConstantValue, classes.Constant, classes.MultiIndex)
    if not all(isinstance(leaf, allowed) for leaf in traverse_unique_terminals(exponent)):
        return -1
    values = {c: np.asarray(c.value).tolist() for c in extract_constants(exponent)}
    numbers = {c: ufl.as_tensor(v) if c.ufl_shape else ufl.as_ufl(v) for c, v in values.items()}
    value = complex(ufl.replace(exponent, numbers)(()))
    return int(value.real) if not value.imag and value.real.is_integer() else -1


def _part_order(mapping: Mapping, part: Element) -> Order:
    element = unblocked(part)
    if is_one_point(element):
        return Order(0)
    if element.is_quadrature:
        raise NotPolynomialError(
            "A function in a quadrature element has values at its quadrature points alone, and is "
            "no polynomial. Pass degree=k to fit one to them in each cell. degree=0 serves any "
            "rule, and a restart gets the data back unchanged."
        )
    if element.polyset_type != basix.PolysetType.standard:
        raise NotPolynomialError(
            f"The macro element {element.family_name} is not one polynomial on each cell. Pass "
            "degree=k to approximate it, or interpolate it onto the refined mesh."
        )
    if isinstance(element.pullback, ufl.pullback.CustomPullback | ufl.pullback.UndefinedPullback):
        raise NotPolynomialError(f"The map of {element} may not be polynomial. {WAY_OUT}")
    degree = max(element.embedded_superdegree, 0)
    return mapping.pushed_forward(degree, element.map_type.name, element.basix_element.family.name)
