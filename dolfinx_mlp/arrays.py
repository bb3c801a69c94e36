"""Names for array types, and the one way that a user's numbers and flags are read."""

import sys
from decimal import Decimal
from numbers import Real
from os import PathLike
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_mlp.column_names import coordinate_columns, east_and_north, east_first, named_axes
from dolfinx_mlp.errors import InputError, InputTypeError

Array: TypeAlias = NDArray[Any]
PathName: TypeAlias = str | PathLike[str]
# An object of JSON, whose entries have not been checked yet.
Json: TypeAlias = dict[str, Any]
# Keyword arguments that are passed on to another library.
Options: TypeAlias = dict[str, Any]

# NumPy counts with 64 bits.
MAX_INTEGER = 2**63 - 1


def as_numbers(data: object, name: str, *, allow_complex: bool = False) -> Array:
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


def as_integer(number: object, name: str, lowest: int) -> int:
    """`number` as an int of at least `lowest`."""
    if isinstance(number, bool) or not isinstance(number, int | np.integer):
        raise InputTypeError(f"{name} must be an integer, not {shown(number)}.")
    if number < lowest:
        raise InputError(f"{name} must be at least {lowest}, not {shown(int(number))}.")
    if number > MAX_INTEGER:
        raise InputError(f"{name} is {shown(int(number))}, which is beyond every limit. Lower it.")
    return int(number)


def is_real(number: object) -> bool:
    """Whether `number` is a real number that a float can hold, and no truth value."""
    if isinstance(number, float | np.floating):
        return True
    if isinstance(number, bool) or not isinstance(number, Real):
        return False
    return abs(cast(float, number)) <= sys.float_info.max


def check_tolerance(tolerance: float) -> None:
    """Refuse a tolerance that means nothing."""
    if not (is_real(tolerance) and float(tolerance) > 0):
        raise InputError(
            f"tolerance must be a positive number, such as 1e-3, not {shown(tolerance)}."
        )


def as_flag(flag: object, name: str, default: bool = False) -> bool:
    """`flag` as a truth value, or for None the `default`. 0 and 1 are such, but a tag is not."""
    if flag is None:
        return default
    is_scalar = isinstance(flag, Real) or getattr(flag, "shape", None) == ()
    if is_scalar and flag in (0, 1):
        return bool(flag)
    raise InputTypeError(f"{name} must be True or False, not {shown(flag)}.")


def shown(argument: object) -> str:
    """An argument in a message. Python refuses to write out an integer of thousands of digits."""
    if isinstance(argument, int) and abs(argument) > MAX_INTEGER:
        return f"{Decimal(argument):.3g}"
    return repr(argument)


def as_points(x: ArrayLike, widths: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    """`x` as an array `(n, columns)`, with one of the `widths`, and its leading shape."""
    array = as_numbers(by_names(x, widths), "x")
    dim = widths[0]
    if array.ndim == 2 and array.shape[1] in widths:
        points = array
        leading = array.shape[:1]
    elif array.ndim < 2 and (dim == 1 or not array.size):
        points = array.reshape(-1, dim)
        leading = array.shape
    elif array.ndim and array.shape[-1] in widths:
        points = array.reshape(-1, array.shape[-1])
        leading = array.shape[:-1]
    else:
        shapes = " or ".join(f"(n, {width})" for width in widths)
        hint = transposition_hint(array.shape, widths)
        raise InputError(f"x must have shape {shapes}, or be one point, not {array.shape}.{hint}")
    # A read-only array has a type of its own, for which every kernel would be compiled again.
    return (points if points.flags.writeable else points.copy()), leading


def transposition_hint(shape: tuple[int, ...], widths: tuple[int, ...]) -> str:
    """A sentence for points that are held as DOLFINx's callbacks hold them; or nothing."""
    if len(shape) == 2 and shape[0] in widths:
        return " It seems to hold one point in each column: transpose it, with x.T."
    return ""


def by_names(x: Any, widths: tuple[int, ...]) -> ArrayLike:
    """The coordinates of a data frame whose columns name them; any other `x` as it is."""
    if not hasattr(x, "columns"):
        return x
    labels = list(x.columns)
    header = [str(label) for label in labels]
    if named_axes(header):
        columns = coordinate_columns(header, widths[0], widths[-1])
    elif widths[0] > 1 and (columns := east_and_north(header)):
        if widths[0] > 2:
            columns = east_first(header, list(range(len(header))))
    else:
        return x
    if columns is None:
        raise InputError(
            f"The columns {header} do not name each of the network's {widths[0]} coordinates "
            'once. Pass an array of them in order, as in frame[["x", "y"]].to_numpy().'
        )
    return np.column_stack([np.asarray(x[labels[column]]) for column in columns])
