"""The steps from a network to one that is made of it: a field, a part, a derivative."""

from collections.abc import Sequence
from typing import NamedTuple

from dolfinx_mlp.evaluate import derivatives
from dolfinx_mlp.tables import Piecewise

# Pickles hold these names.
FIELD = "field"
PART = "part"
DERIVATIVES = {"grad": derivatives.grad, "div": derivatives.div, "curl": derivatives.curl}


class Step(NamedTuple):
    """Its `kind` is FIELD, which has a `name`; PART, which has `tags`; or one of DERIVATIVES."""

    kind: str
    name: str = ""
    tags: tuple[int, ...] = ()


def after(steps: Sequence[Step], piecewise: Piecewise) -> Piecewise:
    """`piecewise` after each of the `steps`. It must have the cells of their parts already."""
    for step in steps:
        if step.kind == FIELD:
            piecewise = piecewise.select(step.name)
        elif step.kind != PART:
            piecewise = DERIVATIVES[step.kind](piecewise)
    return piecewise


def split_steps(steps: Sequence[Step]) -> tuple[tuple[Step, ...], tuple[Step, ...]]:
    """The steps that only choose among the fields and the cells, and the derivatives."""
    choices = tuple(step for step in steps if step.kind not in DERIVATIVES)
    return choices, tuple(step for step in steps if step.kind in DERIVATIVES)
