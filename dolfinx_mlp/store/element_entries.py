"""What a manifest says of an element, be it a field's or that of the geometry."""

from collections.abc import Iterable
from math import prod

from dolfinx_mlp.arrays import Json
from dolfinx_mlp.shapes.element import MIXED, Element
from dolfinx_mlp.store.checks import expect, read_count, read_flag, read_real, read_text

MAX_VALUE_SIZE = 2**24
MAX_VALUE_AXES = 16


def read_value_shape(lengths: Iterable[object]) -> tuple[int, ...]:
    """A shape from JSON."""
    shape = tuple(read_count(length, 1) for length in lengths)
    is_small = len(shape) <= MAX_VALUE_AXES and prod(shape) <= MAX_VALUE_SIZE
    expect(is_small, "the value shape is too large")
    return shape


def read_element(saved: Json) -> Element:
    """An element from JSON."""
    element = Element(
        family=read_text(saved["family"]),
        value_shape=read_value_shape(saved["value_shape"]),
        degree=read_count(saved["degree"]),
        lagrange_variant=read_text(saved["lagrange_variant"]),
        dpc_variant=read_text(saved["dpc_variant"]),
        is_discontinuous=read_flag(saved["is_discontinuous"]),
        block_shape=read_value_shape(saved["block_shape"]),
        is_symmetric=read_flag(saved["is_symmetric"]),
        dof_ordering=tuple(map(read_count, saved["dof_ordering"])),
        points=tuple(tuple(map(read_real, point)) for point in saved["points"]),
        weights=tuple(map(read_real, saved["weights"])),
        sub_elements=tuple(map(read_element, saved["sub_elements"])),
    )
    expect(len(element.points) == len(element.weights), "a quadrature rule is invalid")
    sizes = [prod(sub_element.value_shape) for sub_element in element.sub_elements]
    is_sum = sum(sizes) == prod(element.value_shape)
    expect(is_sum if element.family == MIXED else not sizes, "an element's parts do not add up")
    return element
