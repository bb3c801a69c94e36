"""Names for array types, and the one way that a user's numbers become an array."""

from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dolfinx_mlp.errors import InputError, InputTypeError

Array: TypeAlias = NDArray[Any]
PathName: TypeAlias = str | PathLike[str]
# An object of JSON, whose entries have not been checked yet.
Json: TypeAlias = dict[str, Any]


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


def as_points(x: Any, widths: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    """`x` as an array `(n, columns)`, with one of the `widths`, and its leading shape."""
    array, dim = as_numbers(x, "x"), widths[0]
    if array.ndim == 2 and array.shape[1] in widths:
        points, leading = array, array.shape[:1]
    elif array.ndim < 2 and (dim == 1 or not array.size):
        points, leading = array.reshape(-1, dim), array.shape
    elif array.ndim and array.shape[-1] in widths:
        points, leading = array.reshape(-1, array.shape[-1]), array.shape[:-1]
    else:
        shapes = " or ".join(f"(n, {width})" for width in widths)
        transposed = array.ndim == 2 and array.shape[0] in widths
        hint = " It seems to hold one point in each column: transpose it, with x.T." * transposed
        raise InputError(f"x must have shape {shapes}, or be one point, not {array.shape}.{hint}")
    # A read-only array has a type of its own, for which every kernel would be compiled again.
    return (points if points.flags.writeable else points.copy()), leading
