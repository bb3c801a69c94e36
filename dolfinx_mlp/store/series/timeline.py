"""Where a time lies among those of a series: at a snapshot, or between two."""

from bisect import bisect_right
from functools import cached_property
from typing import NoReturn

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.store.series.times import Time, allowed_gaps
from dolfinx_mlp.tolerances import STEP_SHARE, TIME_ROUNDING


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
