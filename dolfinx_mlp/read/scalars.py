"""A UFL expression as scalars without indices, on which an analysis needs few rules."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_mlp.errors import InputError

T = TypeVar("T")
# The values that a node's free indices have, by the indices' numbers.
Bound = dict[int, int]
# From a node, one of its components and such values, to the scalar that they stand for.
LookUp = Callable[[Expr, tuple[int, ...], Bound], Expr]


class Leaf(NamedTuple):
    """The flat `component` of a `terminal`, differentiated along `axes`."""

    terminal: Expr
    component: int
    axes: tuple[int, ...]


def analyse(
    expression: Expr, at_leaf: Callable[[Expr, Leaf], T], at_operator: Callable[[Expr, list[T]], T]
) -> list[T]:
    """A result for each component, built up from those of the scalars that it is made of."""
    entries = _entries(expression)
    found = {}
    for entry in entries:
        for node in unique_post_traversal(entry):
            if node in found or _is_index(node) or _shape(node):
                continue
            if isinstance(node, classes.Indexed | classes.Terminal):
                found[node] = at_leaf(node, _leaf(node))
            else:
                found[node] = at_operator(node, [found[operand] for operand in node.ufl_operands])
    return [found[entry] for entry in entries]


def _is_index(node: Expr) -> bool:
    return isinstance(node, classes.MultiIndex | classes.Label)


def _shape(node: Expr) -> tuple[int, ...]:
    return () if isinstance(node, classes.Condition) else node.ufl_shape


def _leaf(node: Expr) -> Leaf:
    terminal = node
    indices: tuple[int, ...] = ()
    if isinstance(node, classes.Indexed):
        indices = tuple(map(int, node.ufl_operands[1]))
    while terminal.ufl_operands:
        terminal = terminal.ufl_operands[0]
    # The terminal's own indices come first, and then those of its derivatives.
    rank = len(terminal.ufl_shape)
    component = np.ravel_multi_index(indices[:rank], terminal.ufl_shape) if rank else 0
    return Leaf(terminal, int(component), indices[rank:])


def _entries(expression: Expr) -> list[Expr]:
    """A scalar without indices for each component. Operands are written out before their node."""
    if expression.ufl_free_indices:
        raise InputError("The expression has free indices. Wrap it in ufl.as_tensor.")
    expanded = expand_derivatives(expression)
    scalars: dict[tuple, Expr] = {}

    def free(node: Expr) -> dict[int, int]:
        if isinstance(node, classes.Condition):
            return {}
        return dict(zip(node.ufl_free_indices, node.ufl_index_dimensions, strict=True))

    def look_up(node: Expr, component: tuple[int, ...], bound: Bound) -> Expr:
        return scalars[node, component if _shape(node) else (), *map(bound.get, free(node))]

    for node in unique_post_traversal(expanded):
        if _is_index(node):
            continue
        for component in np.ndindex(_shape(node)):
            for values in np.ndindex(*free(node).values()):
                bound = dict(zip(free(node), values, strict=True))
                scalars[node, component, *values] = _entry(node, component, bound, look_up)
    return [scalars[expanded, component] for component in np.ndindex(expanded.ufl_shape)]


def _entry(node: Expr, component: tuple[int, ...], bound: Bound, look_up: LookUp) -> Expr:
    operands = node.ufl_operands
    if isinstance(node, classes.Zero):
        return ufl.zero()
    if isinstance(node, classes.Terminal | classes.Grad | classes.ReferenceGrad):
        return node[component] if component else node
    if isinstance(node, classes.Variable):
        return look_up(operands[0], component, bound)
    if isinstance(node, classes.ListTensor):
        return look_up(operands[component[0]], component[1:], bound)
    if isinstance(node, classes.Indexed):
        picks = [bound[i.count()] if isinstance(i, classes.Index) else int(i) for i in operands[1]]
        return look_up(operands[0], tuple(picks), bound)
    if isinstance(node, classes.ComponentTensor):
        fixed = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
        return look_up(operands[0], (), bound | fixed)
    if isinstance(node, classes.IndexSum):
        index = operands[1][0].count()
        terms = range(node.dimension())
        return sum(look_up(operands[0], component, bound | {index: i}) for i in terms)
    return node._ufl_expr_reconstruct_(*(look_up(part, component, bound) for part in operands))
