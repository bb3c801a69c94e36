"""The one real number that a picture shows of each value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array, shown
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.terminal import escaped


@dataclass(frozen=True)
class Quantity:
    """The real or imaginary part of some `columns` of the flattened values, or their norm."""

    columns: slice
    part: str | None
    is_norm: bool
    label: str

    def of(self, values: Array) -> Array:
        """`(...)` from `values` `(..., m)`. NaN stays NaN."""
        chosen = values[..., self.columns]
        if self.part in ("real", "imag"):
            chosen = np.where(np.isnan(chosen), np.nan, getattr(chosen, self.part))
        return np.hypot.reduce(np.abs(chosen), axis=-1) if self.is_norm else chosen[..., 0]


def choose_quantity(
    piecewise: Piecewise, component: int | Sequence[int] | None, part: str | None
) -> Quantity:
    """What the options `component` and `part` ask for."""
    if part not in (None, "real", "imag", "abs"):
        raise InputError(f'part must be "real", "imag" or "abs", not {part!r}.')
    columns = slice(None)
    name = piecewise.names[0] if len(piecewise.names) == 1 else "u"
    label = escaped(name, spared="\n").replace("$", r"\$")
    if component is not None:
        index = np.ravel(component).tolist()
        try:
            column = int(np.ravel_multi_index(index, piecewise.value_shape))
        except (TypeError, ValueError):
            given = ", ".join(map(shown, index))
            raise InputError(
                f"Values of shape {piecewise.value_shape} have no component [{given}]. Give one "
                "index for each axis, counting from 0, or no component."
            ) from None
        columns = slice(column, column + 1)
        label = f"{label}{index}"
    is_norm = (
        (component is None and piecewise.value_size > 1)
        or part == "abs"
        or (part is None and piecewise.is_complex)
    )
    label = {"real": "Re ", "imag": "Im "}.get(part or "", "") + label
    return Quantity(columns, part, is_norm, f"|{label}|" if is_norm else label)
