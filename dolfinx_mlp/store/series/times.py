"""Which saved time a user means."""

from numbers import Real
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import MAX_COORDINATE
from dolfinx_mlp.tolerances import SINGLE_TIME_ROUNDING, STEP_SHARE, TIME_ROUNDING, TYPED_DIGITS


class Constant(Protocol):
    """A `dolfinx.fem.Constant`."""

    @property
    def value(self) -> Array: ...


TimeLike = float | np.floating | Array | Constant


class Time(NamedTuple):
    """A user's time, and the share of it that rounding may have changed."""

    value: float
    rounding: float


def as_time(time: TimeLike | None) -> Time:
    """Check a user's `time`."""
    number = getattr(time, "value", time)
    if isinstance(number, np.ndarray) and not number.ndim:
        number = number[()]
    # In a complex build of DOLFINx, every Constant is complex.
    if isinstance(number, np.complexfloating) and number.imag == 0:
        number = number.real
    is_real = isinstance(number, Real) and not isinstance(number, bool)
    if not (is_real and abs(float(number)) <= MAX_COORDINATE):  # type: ignore[arg-type]
        raise InputError(f"time must be a finite real number, not {number!r}.")

    # Adding zero turns -0.0 into 0.0.
    if isinstance(number, np.float32):
        # The shortest decimal that gives this float32 is the one that the user wrote.
        return Time(float(str(number)) + 0.0, SINGLE_TIME_ROUNDING)
    return Time(float(number) + 0.0, TIME_ROUNDING)  # type: ignore[arg-type]


def find_time(times: Array, time: Time) -> int | None:
    """The place of the one among the ascending `times` that differs from `time` by rounding."""
    if not len(times):
        return None
    place = int(np.abs(times - time.value).argmin())
    saved = float(times[place])
    gap = abs(saved - time.value)

    # A sum of steps rounds as its largest partial sum does, which is its first or its last.
    allowed = time.rounding * max(abs(time.value), abs(times[0]))
    steps = np.diff(times[max(place - 1, 0) : place + 2])
    if len(steps):
        allowed = min(allowed, STEP_SHARE * steps.min())
    elif time.rounding == TIME_ROUNDING and _is_typed(saved) and _is_typed(time.value):
        allowed = 0
    return place if gap <= allowed else None


def _is_typed(number: float) -> bool:
    """Whether a number has too few digits to be the result of rounding."""
    return float(f"{number:.{TYPED_DIGITS}g}") == number
