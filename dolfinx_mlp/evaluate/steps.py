"""The steps from a network to one that is made of it: a field, a part, a derivative."""

from collections.abc import Sequence
from typing import NamedTuple

from dolfinx_mlp.evaluate import derivatives
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.space import sub_function

# Pickles hold these names.
FIELD = "field"
PART = "part"
SUB_FUNCTION = "sub-function"
DERIVATIVES = {"grad": derivatives.grad, "div": derivatives.div, "curl": derivatives.curl}


class Step(NamedTuple):
    """A FIELD has a `name`, a PART `tags`, and a SUB_FUNCTION a `place`. DERIVATIVES have none."""

    kind: str
    name: str = ""
    tags: tuple[int, ...] = ()
    place: int = 0


def after(steps: Sequence[Step], piecewise: Piecewise) -> Piecewise:
    """`piecewise` after each of the `steps`. It must have the cells of their parts already."""
    for step in steps:
        if step.kind == FIELD:
            piecewise = piecewise.select(step.name)
        elif step.kind == SUB_FUNCTION:
            piecewise = sub_function(piecewise, step.place)
        elif step.kind != PART:
            piecewise = DERIVATIVES[step.kind](piecewise)
    return piecewise


def split_steps(steps: Sequence[Step]) -> tuple[tuple[Step, ...], tuple[Step, ...]]:
    """The steps that only choose some fields, parts or cells; and the derivatives."""
    choices = tuple(step for step in steps if step.kind not in DERIVATIVES)
    return choices, tuple(step for step in steps if step.kind in DERIVATIVES)
