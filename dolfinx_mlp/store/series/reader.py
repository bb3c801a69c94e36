"""A series that has been opened."""

import os
import threading
from collections.abc import Hashable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import safe_open

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import Error, FormatError, InputError, NotFoundError, StorageError, warn
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.released.melded_series import read_melded_vectors
from dolfinx_mlp.store.checks import expect, reading
from dolfinx_mlp.store.field_entries import read_parts
from dolfinx_mlp.store.folder import see_on_all_ranks
from dolfinx_mlp.store.load import load_share
from dolfinx_mlp.store.manifest import MANIFEST
from dolfinx_mlp.store.series.blend import blend_values, blend_vectors
from dolfinx_mlp.store.series.header import read_header
from dolfinx_mlp.store.series.listing import (
    cut_file,
    list_settled_series,
    mesh_of_run,
    run_file,
    snapshot_file,
)
from dolfinx_mlp.store.series.runs import Numbering, mesh_hash, numbering_of
from dolfinx_mlp.store.series.snapshots import Label, read_label, read_vector
from dolfinx_mlp.store.series.times import TimeLike, Timeline, as_time
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.merge import canonical

# A time between two snapshots needs two runs at most.
KEPT_RUNS = 2
# The stages of a solver's step, and its next try, go to and fro over a saved time or two.
KEPT_SNAPSHOTS = 4
# A writer may remove the last snapshot while a reader opens it, and even save it again. Only if
# that snapshot fails this often in a row, in an unchanged listing, is it taken to be damaged.
LASTING_FAILURES = 4


class Snapshot(NamedTuple):
    """A network, and the partition of its run.

    Attributes:
        mesh: The hash of that run's mesh.
        run: Its name; None in format 2.
    """

    partition: Partition
    piecewise: Piecewise
    mesh: str
    run: str | None


class Kept(NamedTuple):
    """A snapshot that has been read, and the `stamp` that its `file` had just before.

    Attributes:
        made: Whatever the series' networks have made of it, and wish to keep as long.
    """

    snapshot: Snapshot
    file: str
    stamp: tuple[int, int] | None
    made: dict[Hashable, Any]


class OpenedSeries(NamedTuple):
    """A series, and its last snapshot that can be read.

    Attributes:
        fault: Why the last one of all cannot be read, if that is another.
    """

    series: "Series"
    snapshot: Snapshot
    fault: Error | None


class Series:
    """The snapshots that a folder had when it was opened. Its calls are collective.

    Attributes:
        is_whole: Whether one process holds all cells, in the order that no partition changes.
    """

    def __init__(self, team: Team, folder: Path, token: str, times: Array, is_whole: bool) -> None:
        self.team = team
        self.folder = folder
        self.token = token
        self.times = times
        self.timeline = Timeline(times)
        self.is_whole = is_whole
        # Each run is as its shards hold it. The last that was used comes last.
        self._runs: dict[str | None, Snapshot] = {}
        self._kept: dict[int, Kept] = {}
        self._last_numbering: Numbering | None = None
        self._lock = threading.RLock()

    def as_whole(self) -> "Series":
        """The same times, for one process that holds all cells. It is not collective."""
        if self.is_whole:
            return self
        return Series(Team(), self.folder, self.token, self.times, is_whole=True)

    def at(self, given: TimeLike) -> Snapshot:
        """The network at a saved time, or linear between two."""
        with self.team.together():
            time = as_time(given)
        self.team.check_same(time, "time")
        place, share = self.timeline.bracket(time)
        if not share:
            return self._read(float(self.times[place]))
        before, after = self.times[place : place + 2].tolist()
        return self._between(before, after, time.value)

    def kept(self, place: int) -> Kept:
        """The snapshot at that place among the `times`. The last few are not read again."""
        with self._lock:
            kept = self._kept.pop(place, None)
            # A restart may have saved that time again.
            if kept is None or self.team.any(_stamp_of(kept.file) != kept.stamp):
                time = float(self.times[place])
                file = os.fspath(snapshot_file(self.folder, time))
                stamp = _stamp_of(file)
                kept = Kept(self._read(time), file, stamp, {})
            self._kept[place] = kept
            if len(self._kept) > KEPT_SNAPSHOTS:
                del self._kept[next(iter(self._kept))]
        return kept

    def last_numbering(self) -> Numbering | None:
        """That of the last snapshot, unless it cannot be read."""
        if self._last_numbering is None:
            with suppress(FormatError, StorageError):
                last = self._read(float(self.times[-1]))
                self._last_numbering = numbering_of(last.partition, last.piecewise)
        return self._last_numbering

    def _between(self, before: float, after: float, time: float) -> Snapshot:
        one = self._read(before)
        other = self._read(after)
        share = (time - before) / (after - before)
        if one.mesh != other.mesh:
            raise InputError(
                f"The snapshots at the times {before!r} and {after!r} are on different meshes, so "
                f"there is no network at {time!r} between them. Ask for one of the two, or blend "
                "their values at your points."
            )
        if one.run == other.run:
            return one._replace(piecewise=blend_vectors(one.piecewise, other.piecewise, share))
        if one.piecewise.description.degree < other.piecewise.description.degree:
            one, other = other, one
            share = 1 - share
        blended = blend_values(self.team, one.piecewise, other.piecewise, share)
        return one._replace(piecewise=blended)

    def _read(self, time: float) -> Snapshot:
        team = self.team
        file = team.from_root(lambda: self._file_at(time))
        while file is not None:
            try:
                return self._read_file(file, time)
            except StorageError:
                # A writer may have renamed or removed the file since rank 0 found it.
                tried = file
                file = team.from_root(lambda: self._file_at(time))
                if file == tried:
                    raise
        return self._run(None)

    def _read_file(self, file: Path, time: float) -> Snapshot:
        team = self.team
        while True:
            see_on_all_ranks(team, self.folder)
            with ExitStack() as stack:
                with team.together(), reading(file):
                    tensors = stack.enter_context(safe_open(file, framework="numpy"))
                    label = read_label(tensors)
                    is_own = (label.series, label.time) == (self.token, time)
                    expect(is_own, "it belongs to another series or time")
                # A writer may have replaced the file between two ranks' looks at it.
                if team.any(label != team.broadcast(label)):
                    continue
                run = self._run(label.run)
                with team.together(), reading(file):
                    return run._replace(piecewise=_filled(run.piecewise, file, tensors, label))

    def _file_at(self, time: float) -> Path | None:
        """The file of a snapshot; None for the first of format 2, which the shards hold."""
        for file in (cut_file(self.folder, time), snapshot_file(self.folder, time)):
            if file.exists():
                return file
        if read_header(self.folder).first_time == time:
            return None
        raise NotFoundError(
            f"{file}, the snapshot at time {time!r}, has been removed since the series was "
            "opened. Load the series again."
        )

    def _run(self, name: str | None) -> Snapshot:
        with self._lock:
            run = self._runs.pop(name, None) or self._load_run(name)
            self._runs[name] = run
            for old in list(self._runs)[:-KEPT_RUNS]:
                del self._runs[old]
        return run

    def _load_run(self, name: str | None) -> Snapshot:
        team = self.team
        header = team.from_root(lambda: read_header(self.folder))
        if header.token != self.token:
            raise StorageError(f"{self.folder} now holds another series. Load it again.")
        if name is None and header.melded_run is not None:
            return self._run(header.melded_run)
        file = self.folder / MANIFEST if name is None else run_file(self.folder, name)
        piecewise, manifest = load_share(team, file)
        with reading(file):
            expect(all(field.dof_map for field in piecewise.fields), "it is no run of a series")

        fields = tuple(replace(field, table=None) for field in piecewise.fields)
        piecewise = replace(piecewise, fields=fields)
        if self.is_whole:
            piecewise = canonical(piecewise)
        partition = Partition.among(team, piecewise.tables, manifest.contents.planes)
        return Snapshot(partition, piecewise, mesh_hash(team, piecewise.tables), name)


def _stamp_of(file: str) -> tuple[int, int] | None:
    """What changes when a file is replaced."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _filled(blank: Piecewise, file: Path, tensors: safe_open, label: Label) -> Piecewise:
    """A run's network with the vectors and the errors of a snapshot."""
    maps = [field.dof_map for field in blank.fields if field.dof_map]
    if label.run is None:
        vectors = read_melded_vectors(file, tensors, label, maps)
        all_parts = [[[field.value_size, label.saved["error"], None]] for field in blank.fields]
    else:
        vectors = [read_vector(tensors, label, *pair) for pair in enumerate(maps)]
        all_parts = [field["parts"] for field in label.saved["fields"]]

    fields = []
    for field, vector, parts in zip(blank.fields, vectors, all_parts, strict=True):
        fields.append(replace(field, vector=vector, parts=read_parts(parts, field.value_size)))
    return replace(blank, fields=tuple(fields))


def open_series(team: Team, folder: Path, is_whole: bool) -> OpenedSeries:
    """The series in `folder`, at its end. Collective."""
    failed_times: list[list[float]] = []
    while True:
        token, times = team.from_root(lambda: _look(folder))
        series = Series(team, folder.absolute(), token, times, is_whole)
        try:
            return OpenedSeries(series, series.at(times[-1]), None)
        except (FormatError, StorageError) as fault:
            failed_times.append(times.tolist())
            if failed_times[-LASTING_FAILURES:] == [times.tolist()] * LASTING_FAILURES:
                return OpenedSeries(series, _last_intact(series, fault), fault)


def _last_intact(series: Series, fault: Error) -> Snapshot:
    """The latest snapshot before the one with the `fault` that can be read."""
    team = series.team
    for time in reversed(series.times[:-1].tolist()):
        try:
            snapshot = series.at(time)
        except (FormatError, StorageError):
            continue
        runs = team.from_root(lambda: list_settled_series(series.folder).runs)
        with team.together():
            if len(set(map(mesh_of_run, runs))) > 1:
                warn(f"{fault} Until you call at(), the series has the mesh of time {time!r}.")
        return snapshot
    raise fault


def _look(folder: Path) -> tuple[str, Array]:
    """The token and the times of the series in `folder`."""
    header = read_header(folder)
    times = list_settled_series(folder).times
    if header.first_time is not None:
        times = np.union1d(times, [header.first_time])
    if not len(times):
        raise NotFoundError(
            f"{folder} holds a series without a snapshot: its first save has not finished. "
            "Wait for it, or save again."
        )
    return header.token, times
