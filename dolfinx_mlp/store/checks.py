"""Checks on what a file says, and the errors that name the file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import Error, FormatError, StorageError
from dolfinx_mlp.limits import MAX_COORDINATE

MAX_COUNT = 2**62


class ArraySpec(NamedTuple):
    """What an array in a file must be like.

    Attributes:
        shape: A name stands for a length that several arrays share.
        bound: If its entries are indices, they lie below this number, or the length of this name.
    """

    dtype: str
    shape: tuple[int | str, ...]
    bound: int | str | None = None


Layout = dict[str, ArraySpec]


def expect(condition: object, fault: str) -> None:
    """Raise `fault` unless `condition` holds. `reading` adds the file's name."""
    if not condition:
        raise ValueError(fault)


def damaged(file: Path, cause: Exception | str) -> FormatError:
    """The error for a file that is not what was saved."""
    reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
    return FormatError(f"{file} is damaged: {reason}. Restore it from a copy, or save again.")


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Name `file` in whatever goes wrong."""
    try:
        yield
    except (FormatError, StorageError):
        raise
    except OSError as error:
        raise StorageError(f"{file} cannot be read: {error.strerror or error}.") from error
    except (
        Error,
        SafetensorError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(file, error) from error


def read_count(number: object, lowest: int = 0, highest: int = MAX_COUNT) -> int:
    """A whole number from JSON."""
    if type(number) is not int or not lowest <= number <= highest:
        raise ValueError(f"{number!r} is not a valid count")
    return number


def read_real(number: object) -> float:
    """A finite number from JSON."""
    if not isinstance(number, int | float) or not abs(number) <= MAX_COORDINATE:
        raise ValueError(f"{number!r} is not a valid number")
    return float(number)


def read_text(text: object) -> str:
    """A string from JSON."""
    if not isinstance(text, str):
        raise ValueError(f"{text!r} is no text")
    return text


def read_flag(flag: object) -> bool:
    """A truth value from JSON."""
    if not isinstance(flag, bool):
        raise ValueError(f"{flag!r} is neither true nor false")
    return flag


def check_arrays(arrays: Mapping[str, Array], layout: Layout) -> dict[str, int]:
    """Check every type, shape and index, since compiled kernels check none.

    Returns:
        The lengths that the names in the `layout` stand for.
    """
    lengths: dict[str, int] = {}
    for name, spec in layout.items():
        array = arrays[name]
        is_typed = array.dtype == spec.dtype and array.ndim == len(spec.shape)
        expect(is_typed, f"{name} has the wrong type")
        for length, found in zip(spec.shape, array.shape, strict=True):
            wanted = length if isinstance(length, int) else lengths.setdefault(length, found)
            expect(found == wanted, f"{name} has the wrong shape")

    for name, spec in layout.items():
        array = arrays[name]
        if spec.bound is None:
            expect(np.isfinite(array).all(), f"{name} has a NaN or infinite entry")
        elif array.size:
            bound = spec.bound if isinstance(spec.bound, int) else lengths[spec.bound]
            expect(array.min() >= 0 and array.max() < bound, f"{name} has an index out of range")
    return lengths


def as_pairs(array: Array, is_complex: bool) -> Array:
    """`array` in float64, with each complex number as two along the last axis."""
    dtype = np.complex128 if is_complex else np.float64
    return np.ascontiguousarray(array, dtype).view(np.float64)


def from_pairs(array: Array, is_complex: bool) -> Array:
    """The inverse of `as_pairs`, for numbers of either precision."""
    if not is_complex:
        return array
    return np.ascontiguousarray(array).view(np.result_type(array, np.complex64))
