"""A series in an export: where a time lies among its snapshots, on tensors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.export.precision import for_precision
from dolfinx_mlp.tolerances import SINGLE_ROUNDING, STEP_SHARE


class History(NamedTuple):
    """A series as arrays.

    Attributes:
        times: `(t,)`, ascending.
        limits: `(2, 2)`, the first and the last time that count as in the series: for a float64
            time, and then for a float32 one.
        vectors: `(t, DOFs)`, in one numbering.
    """

    times: Array
    limits: Array
    vectors: Array


@dataclass(frozen=True)
class Clock:
    """The times of `count` snapshots. Their arrays count from the first, `start`.

    Attributes:
        fits_single: Whether float32 can tell those times apart.
    """

    count: int
    start: float
    fits_single: bool

    def require_single(self) -> None:
        if not self.fits_single:
            raise InputError(
                "float32 cannot resolve this series' times, whose steps are too small beside them. "
                "Stay in float64, for the export and for t."
            )

    def brackets(self, ops: Ops, arrays: Tensors, t: Tensor, single: bool) -> tuple[Tensor, Tensor]:
        """The earlier snapshot `(n,)` of each time `t` `(n,)`, and the share of the later one.

        Where the series has no such time, the place is -1 and the share zero.
        """
        if single:
            self.require_single()
        elapsed = ops.real(t - self.start)
        limits = for_precision(ops, arrays, arrays["time_limits"], single)
        is_known = (elapsed >= limits[0]) & (elapsed <= limits[1])
        elapsed = ops.where(is_known, elapsed, 0)

        places = ops.integer(is_known) * 0
        for power in reversed(range(_halvings(self.count))):
            further = places + 2**power
            has_passed = ops.take(arrays["times"], further) <= elapsed
            places = ops.where(has_passed, further, places)
        steps = ops.take(arrays["time_steps"], places)
        shares = (elapsed - ops.take(arrays["times"], places)) / steps
        return ops.where(is_known, places, -1), shares


def _halvings(count: int) -> int:
    """The steps of a binary search among the intervals between `count` times."""
    return max(count - 2, 0).bit_length()


def build_clock(history: History) -> tuple[Clock, dict[str, Array]]:
    """The clock and its arrays, but for the vectors."""
    times = history.times
    steps = np.diff(times) if len(times) > 1 else np.ones(1)
    roundings = SINGLE_ROUNDING * np.maximum(np.abs(times), times - times[0])
    fits_single = len(times) == 1 or bool((roundings[1:] <= STEP_SHARE * steps).all())
    # The last time belongs to the interval before it.
    starts = np.full(2 ** _halvings(len(times)), np.inf)
    starts[: len(steps)] = times[: len(steps)] - times[0]
    arrays = {"times": starts, "time_steps": steps, "time_limits": history.limits - times[0]}
    return Clock(len(times), float(times[0]), fits_single), arrays
