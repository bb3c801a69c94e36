"""A series: one saved network with its map from DOFs, and a DOF vector for each further time."""

from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.limits import MAX_COORDINATE
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.load import Manifest, reading
from dolfinx_mlp.store.manifest import expect
from dolfinx_mlp.store.snapshots import head_of, list_times, read_snapshot
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tables.dofs import apply_matrices
from dolfinx_mlp.tolerances import TIME_ROUNDING


def as_time(time: Any) -> float:
    """A user's time, which may be a `fem.Constant`'s value."""
    time = time[()] if isinstance(time, np.ndarray) and not time.ndim else time
    if (
        isinstance(time, bool)
        or not isinstance(time, Real)
        or not abs(float(time)) <= MAX_COORDINATE
    ):
        raise InputError(f"time must be a finite real number, not {time!r}.")
    return float(time) + 0.0


def series_name(manifest: Manifest) -> str:
    """What ties a snapshot to its series: the token of the save that began it."""
    return Path(manifest[1][0].file).stem.rpartition("-")[2]


@dataclass(frozen=True)
class Series:
    """The snapshots that a folder had when it was opened. Its calls are collective.

    Attributes:
        first: This rank's tables as the shards hold them.
    """

    team: Team
    folder: Path
    manifest: Manifest
    first: Tables
    times: Array

    def at(self, time: Any) -> Tables:
        """The tables at a saved time, or linear between two."""
        with self.team.together():
            time, (start, end) = as_time(time), self.times[[0, -1]].tolist()
            slack = TIME_ROUNDING * max(abs(start), abs(end))
            if not start - slack <= time <= end + slack:
                raise InputError(
                    f"The series runs from time {start!r} to {end!r}, so it has no time {time!r}. "
                    "If it has grown since, load it again."
                )
        self.team.check_same(time, "time")
        time = min(max(time, start), end)
        later = int(np.searchsorted(self.times, time))
        values, error = self._read(float(self.times[later]))
        if self.times[later] != time:
            before, after = self.times[later - 1 : later + 1].tolist()
            earlier, share = self._read(before), (time - before) / (after - before)
            values, error = (1 - share) * earlier[0] + share * values, max(error, earlier[1])
        tables, dofs = self.first, self.first.dofs
        assert dofs is not None
        lattice_values = apply_matrices(dofs.matrices, dofs.kinds, values)
        tables = tables.with_cell_values(
            lattice_values.reshape(len(values), *tables.values.shape[1:])
        )
        # An expression's lattice values are stored as DOFs, but are none that a user knows.
        kept = None if "expression" in self.manifest[0].space else replace(dofs, values=values)
        return replace(tables, dofs=kept, description=replace(tables.description, error=error))

    def _read(self, time: float) -> tuple[Array, float]:
        head, dofs = head_of(self.folder, time), self.first.dofs
        assert dofs is not None
        if time == self.manifest[0].time and not self.team.broadcast(head.exists()):
            return dofs.values, self.first.description.error
        values, label = read_snapshot(self.team, head, dofs.indices, dofs.size, dofs.values.dtype)
        with reading(head):
            is_own = (label["series"], label["time"]) == (series_name(self.manifest), time)
            expect(is_own and label["error"] >= 0, "it belongs to another series or time")
        return values, float(label["error"])


def open_series(
    team: Team, path: str | PathLike[str], manifest: Manifest, first: Tables
) -> Series | None:
    """The series that starts with the tables `first`, if there is one. Collective."""
    if manifest[0].time is None:
        return None
    with team.together(), reading(Path(path)):
        times = np.unique([manifest[0].time, *(list_times(Path(path)) if team.rank == 0 else ())])
        expect(np.isfinite(times).all(), "a snapshot's name is no time")
    return Series(team, Path(path).absolute(), manifest, first, team.broadcast(times))
