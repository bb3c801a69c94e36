"""Whether a network's components can fill a space.

They are handed over in order, and DOLFINx takes whatever it is given. So a part that is cut
elsewhere would be scrambled, and a symmetric space would drop what is not symmetric.
"""

from itertools import accumulate
from math import prod
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx.fem import Function

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.elements import Element, unblocked
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tolerances import ASYMMETRY

Shapes: TypeAlias = list[tuple[int, ...]]

# These families hold only symmetric tensors, and Basix does not mark them so.
SYMMETRIC_FAMILIES = ("Regge", "HHJ")


def check_shapes(piecewise: Piecewise, parts: list[Function]) -> None:
    """Refuse a function whose `parts` do not line up with the network's."""
    wanted = list(map(_shape_of, parts))
    size = sum(map(prod, wanted))
    if size != piecewise.value_size:
        shape = wanted[0] if len(wanted) == 1 else (size,)
        raise InputError(
            f"The network has values of shape {piecewise.value_shape}, and the space {shape}. "
            "Choose a space with as many components, or one field."
        )
    given = [shape for field in piecewise.fields for shape in field.part_shapes]
    if not _line_up(given, wanted):
        raise InputError(
            f"The network's parts have the shapes {given}, and the space's {wanted}, so the "
            "components would be scrambled. Convert them in the space's order and shapes, or "
            "fill one part at a time, as in net[name].to_function(w.sub(i))."
        )


def _shape_of(part: Function) -> tuple[int, ...]:
    """DOLFINx 0.9 flattens a tensor in a mixed space, and drops a symmetric one's repeats."""
    domain = part.function_space.ufl_domain()
    shape = tuple(ufl.FunctionSpace(domain, part.ufl_element()).value_shape)
    if prod(shape) != prod(part.ufl_shape):
        raise InputError(
            "This DOLFINx cannot interpolate a symmetric tensor that is part of a mixed space. "
            "Fill a function in that element's own space."
        )
    return shape


def _line_up(given: Shapes, wanted: Shapes) -> bool:
    """One side may split or flatten the other's parts, as scalars make up a vector."""
    is_reordered = given != wanted and sorted(given) == sorted(wanted)
    given_ends = set(accumulate(map(prod, given)))
    wanted_ends = set(accumulate(map(prod, wanted)))
    if is_reordered or not (given_ends <= wanted_ends or wanted_ends <= given_ends):
        return False
    if given_ends != wanted_ends:
        return True
    for one, other in zip(map(_long_axes, given), map(_long_axes, wanted), strict=True):
        are_tensors = len(one) > 1 and len(other) > 1
        if are_tensors and one != other:
            return False
    return True


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length > 1]


def check_symmetry(team: Team, part: Function, values: Array) -> None:
    """Refuse `values` `(n, m)` that a symmetric `part` cannot hold. Collective."""
    tensors = values.reshape(-1, *part.ufl_shape)
    gaps = tensors - tensors.swapaxes(1, 2)
    maxima = [np.abs(gaps).max(initial=0), np.abs(tensors).max(initial=0)]
    gap, largest = team.allreduce(maxima, "max")
    if gap > ASYMMETRY * largest:
        raise InputError(
            "The space holds symmetric tensors, and the network's differ from their transposes "
            f"by {gap / largest:.2g} of the largest value. Choose a space without symmetry, or "
            "convert ufl.sym of the tensor."
        )


def is_symmetric(element: Element) -> bool:
    return element.is_symmetric or unblocked(element).family_name in SYMMETRIC_FAMILIES
