"""Which saved time a user means, or between which two.

Reading takes any time that rounding can explain. Saving replaces a snapshot, so it asks for more:
a step of 1/60 s at a Unix time is as small, beside that time, as the rounding of a long sum.
"""

from bisect import bisect_right
from collections.abc import Callable
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import NamedTuple, NoReturn, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import MAX_COORDINATE
from dolfinx_mlp.tolerances import (
    FEW_ULPS,
    FEW_ULPS_SHARE,
    SINGLE_TIME_ROUNDING,
    STEP_SHARE,
    TIME_ROUNDING,
    TYPED_DIGITS,
    ULPS_BETWEEN_SAVES,
)


class Constant(Protocol):
    """A `dolfinx.fem.Constant`."""

    @property
    def value(self) -> Array: ...


TimeLike = float | np.floating | Array | Constant


class Time(NamedTuple):
    """A user's time, and whether it came as a float32."""

    value: float
    is_single: bool = False

    @property
    def rounding(self) -> float:
        """The share of it that a long sum of steps may have changed."""
        return SINGLE_TIME_ROUNDING if self.is_single else TIME_ROUNDING

    @property
    def ulp(self) -> float:
        size = abs(self.value)
        return float(np.spacing(np.float32(size) if self.is_single else size))


class Save(NamedTuple):
    """The call that wrote a snapshot. A later one compares as greater.

    Attributes:
        clock: In nanoseconds since 1970; zero if that is not known.
        time: As the user gave it, which may differ from the snapshot's time by rounding.
    """

    clock: int
    time: float


def as_time(time: TimeLike | None) -> Time:
    """Check a user's `time`."""
    if type(time) is float and abs(time) <= MAX_COORDINATE:
        return Time(time + 0.0)
    number = getattr(time, "value", time)
    if isinstance(number, np.ndarray) and not number.ndim:
        number = number[()]
    # In a complex build of DOLFINx, every Constant is complex.
    if isinstance(number, np.complexfloating) and number.imag == 0:
        number = number.real
    if not isinstance(number, Real) or isinstance(number, bool):
        raise InputError(f"time must be a finite real number, not {number!r}.")
    try:
        value = float(number)
    except OverflowError:
        value = np.inf
    if not abs(value) <= MAX_COORDINATE:
        raise InputError(
            f"time must be a finite real number of at most {MAX_COORDINATE:g}, not {value!r}."
        )

    # Adding zero turns -0.0 into 0.0.
    if isinstance(number, np.float32):
        # The shortest decimal that gives this float32 is the one that the user wrote.
        return Time(float(str(number)) + 0.0, is_single=True)
    return Time(value + 0.0)


def as_times(time: TimeLike | ArrayLike, name: str = "time") -> tuple[Array, bool]:
    """Check a user's time or array of times, and say whether they came as float32."""
    if isinstance(time, list | tuple | range) or getattr(time, "ndim", 0) > 0:
        given = np.asarray(time)
        if given.dtype.kind == "b":
            raise InputError(f"{name} must be real numbers, not truth values.")
        values = as_numbers(time, name)
        if not (np.abs(values) <= MAX_COORDINATE).all():
            raise InputError(f"{name} must be finite real numbers of at most {MAX_COORDINATE:g}.")
        return values, given.dtype == np.float32
    one = as_time(cast(TimeLike, time))
    return np.array(one.value), one.is_single


def find_time(times: Array, time: Time) -> int | None:
    """The place of the one among the ascending `times` that differs from `time` by rounding."""
    if not len(times):
        return None
    place = int(np.abs(times - time.value).argmin())
    saved = float(times[place])
    gap = abs(saved - time.value)

    is_typed = _is_typed(saved, time.is_single) and _is_typed(time.value, time.is_single)
    if len(times) == 1 and is_typed:
        return None if gap else place
    return place if gap <= allowed_gaps(times, time.is_single)[place] else None


def allowed_gaps(times: Array, is_single: bool) -> Array:
    """How far `(t,)` rounding may have moved a user's time from each of the ascending `times`."""
    sizes = np.abs(times)
    rounding = Time(0.0, is_single).rounding
    # A sum of steps rounds as its largest partial sum does, which is its first or its last.
    of_long_sum = rounding * np.maximum(sizes, sizes[0])
    if is_single:
        sizes = np.minimum(sizes, np.finfo(np.float32).max / 2).astype(np.float32)
    of_one_operation = FEW_ULPS * np.spacing(sizes).astype(float)
    steps = np.diff(times, prepend=-np.inf, append=np.inf)
    shortest = np.minimum(steps[:-1], steps[1:])
    return np.maximum(
        np.minimum(of_long_sum, STEP_SHARE * shortest),
        np.minimum(of_one_operation, FEW_ULPS_SHARE * shortest),
    )


def find_replaced(times: Array, time: Time, save_at: Callable[[int], Save]) -> int | None:
    """The place of the snapshot that a save at `time` replaces. In doubt there is none.

    Args:
        save_at: From a place in `times` to the call that wrote that snapshot.
    """
    place = find_time(times, time)
    if place is None:
        return None
    saved = float(times[place])
    gap = abs(saved - time.value)
    if gap <= FEW_ULPS * time.ulp:
        return place

    own = save_at(place)
    is_retracing = any(save_at(earlier) > own for earlier in reversed(range(place)))
    if is_retracing:
        return place
    has_gone_back = any(save_at(later) > own for later in range(place + 1, len(times)))
    if not has_gone_back:
        return place if _repeats(own.time, time) else None

    # This is a restart's first save. It may also be one fine step after the snapshot that the
    # restart has loaded, so the rounding is judged by the length of the series, not by its times.
    ulps = place + (FEW_ULPS if time.is_single else ULPS_BETWEEN_SAVES)
    allowed = time.rounding * (times[-1] - times[0]) + ulps * time.ulp
    return place if gap <= allowed else None


def _repeats(last: float, time: Time) -> bool:
    """Whether `time` is that of the `last` save again, and not the next step of its run."""
    gap = abs(time.value - last)
    if gap <= FEW_ULPS * time.ulp:
        return True
    if time.value > last:
        return False
    # Times may fall too, as in an adjoint run. But no step is this small beside a round number.
    return gap <= time.rounding * max(_last_digit(last), _last_digit(time.value))


def _last_digit(number: float) -> float:
    """The unit of the last digit that a number needs: 100 for 2500, and 0.01 for 0.25."""
    return 10.0 ** int(Decimal(repr(number)).normalize().as_tuple().exponent)


def _is_typed(number: float, is_single: bool) -> bool:
    """Whether a number has too few digits to be the result of rounding."""
    digits = TYPED_DIGITS[4 if is_single else 8]
    return float(f"{number:.{digits}g}") == number


class Timeline:
    """The ascending `times` of some snapshots.

    A *bracket* is the place of the snapshot at or before a time, and the share that the next has
    in it. That is zero for a time that differs from a saved one only by rounding.
    """

    def __init__(self, times: Array) -> None:
        self.times = times

    def _edges(self, is_single: bool) -> Array:
        """The first and the last time `(2t,)` that stand for each snapshot."""
        times = self.times
        gaps = allowed_gaps(times, is_single)
        edges = np.column_stack([times - gaps, times + gaps]).ravel()
        # A sum of steps that comes down to the first time has rounded as the last time does.
        slack = TIME_ROUNDING * np.abs(times[[0, -1]]).max()
        slack = np.min(STEP_SHARE * np.diff(times), initial=slack)
        edges[0] = min(edges[0], times[0] - slack)
        edges[-1] = max(edges[-1], times[-1] + slack)
        # With this, a time is a snapshot's just if an odd number of edges are at most that time.
        edges[1::2] = np.nextafter(edges[1::2], np.inf)
        return edges

    @cached_property
    def _edges_by_precision(self) -> list[Array]:
        return [self._edges(is_single) for is_single in (False, True)]

    @cached_property
    def _as_lists(self) -> list[list[float]]:
        return [array.tolist() for array in (*self._edges_by_precision, self.times)]

    def limits(self) -> Array:
        """The first and the last time `(2, 2)` of the series, in float64 and then in float32."""
        return np.array([edges[[0, -1]] for edges in self._edges_by_precision])

    def bracket(self, time: Time) -> tuple[int, float]:
        """That of one time. In a solver's many calls, NumPy would take longer than the values."""
        times = self._as_lists[2]
        passed = bisect_right(self._as_lists[time.is_single], time.value)
        if passed in (0, 2 * len(times)):
            self._refuse(time.value)
        place = (passed - 1) // 2
        if passed % 2:
            return place, 0.0
        return place, (time.value - times[place]) / (times[place + 1] - times[place])

    def brackets(self, values: Array, is_single: bool) -> tuple[Array, Array]:
        """Those `(n,)` of some times `(n,)`."""
        times = self.times
        passed = np.searchsorted(self._edges_by_precision[is_single], values, side="right")
        is_beyond = (passed == 0) | (passed == 2 * len(times))
        if is_beyond.any():
            self._refuse(float(values[is_beyond][0]))
        places = (passed - 1) // 2
        shares = np.zeros(len(values))
        between = np.flatnonzero(passed % 2 == 0)
        before = times[places[between]]
        shares[between] = (values[between] - before) / (times[places[between] + 1] - before)
        return places, shares

    def _refuse(self, time: float) -> NoReturn:
        start, end = self.times[[0, -1]].tolist()
        raise InputError(
            f"The series runs from time {start!r} to {end!r}, so it has no time {time!r}. If it "
            "has grown since, load it again."
        )
