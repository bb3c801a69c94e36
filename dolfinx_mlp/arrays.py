"""Names for array types, and the one way that a user's numbers become an array."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dolfinx_mlp.errors import InputError, InputTypeError

Array: TypeAlias = NDArray[Any]


def as_numbers(data: Any, name: str, *, allow_complex: bool = False) -> Array:
    """`data` as a C-ordered float64 or complex128 array. Masked entries become NaN."""
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        wanted = "numbers" if allow_complex else "real numbers"
        raise InputTypeError(f"{name} must be an array of {wanted}, not of {array.dtype}.")
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    array = np.asarray(array, dtype=dtype, order="C")
    if hasattr(data, "mask") and isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, array)
    return array


def as_integer(number: Any, name: str, lowest: int) -> int:
    """`number` as an int of at least `lowest`."""
    if isinstance(number, bool) or not isinstance(number, int | np.integer):
        raise InputTypeError(f"{name} must be an integer, not {number!r}.")
    if number < lowest:
        raise InputError(f"{name} must be at least {lowest}, not {number}.")
    return int(number)
