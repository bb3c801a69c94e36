"""How large the terms are whose rounding an expression's value feels.

A gradient of a large constant plus a small slope, or a divergence that should vanish, is no more
exact than those terms. The rules are those of a running error analysis, to first order.
"""

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from dolfinx_mlp.read.elements import is_mapped, part_with, unblocked
from dolfinx_mlp.read.scalars import Leaf, analyse


def term_sizes(expression: Expr) -> Expr:
    """A vector whose components, times the unit roundoff, bound those of the rounding."""
    return ufl.as_vector(analyse(expression, _leaf_size, _operator_size))


def _leaf_size(node: Expr, leaf: Leaf) -> Expr:
    function = leaf.terminal
    if not isinstance(function, classes.Coefficient):
        return abs(node)
    part, components = part_with(function, leaf.component)
    element = unblocked(part)
    indices = list(np.ndindex(function.ufl_shape))
    # A Piola map mixes the components of its element, and with them their rounding.
    mixed = components if is_mapped(element) else [leaf.component]
    size = sum(abs(function[indices[i]] if indices[i] else function) for i in mixed)
    # By Markov's inequality, a basis of degree k has slopes of about k² over the cell's height.
    inverse = ufl.JacobianInverse(function.ufl_function_space().ufl_domain())
    for axis in leaf.axes:
        slope = sum(abs(inverse[i, axis]) for i in range(inverse.ufl_shape[0]))
        size *= max(element.embedded_superdegree, 1) ** 2 * slope
    return size


def _operator_size(node: Expr, sizes: list[Expr]) -> Expr:
    operands = node.ufl_operands
    if isinstance(node, classes.Condition):
        return node
    if isinstance(node, classes.Sum | classes.Conj | classes.Real | classes.Imag):
        return sum(sizes)
    if isinstance(node, classes.Conditional):
        return ufl.conditional(operands[0], *sizes[1:])
    if isinstance(node, classes.Product):
        return abs(operands[0]) * sizes[1] + sizes[0] * abs(operands[1])
    if isinstance(node, classes.Division):
        return (sizes[0] + abs(node) * sizes[1]) / abs(operands[1])
    if isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
        power = float(operands[1])
        return power * abs(operands[0]) ** (power - 1) * sizes[0] if power > 1 else abs(node)
    return abs(node)
