"""The series of format 2, and their upgrade when a snapshot is added.

Their shards hold the first snapshot. Each other has one vector for all fields, with a file for
each rank's piece.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
from safetensors import safe_open

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import Error
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import checksum
from dolfinx_mlp.store.checks import expect, from_pairs, read_count, reading
from dolfinx_mlp.store.disk import replace_file, saving_to
from dolfinx_mlp.store.load import load_share
from dolfinx_mlp.store.manifest import MANIFEST
from dolfinx_mlp.store.series.header import Header
from dolfinx_mlp.store.series.listing import run_file, snapshot_file
from dolfinx_mlp.store.series.runs import Stretches, mesh_hash
from dolfinx_mlp.store.series.snapshots import Label, label_of, write_snapshot
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.dofs import DofMap
from dolfinx_mlp.tables.fields import spans

TOKEN = re.compile(r"[0-9a-f]{16}")


class MeldedSeries(NamedTuple):
    """The name that its shards will have as a `run`, and the `first` snapshot at its `time`."""

    run: str
    first: Piecewise
    time: float

    def upgrade(self, team: Team, folder: Path, header: Header) -> Header:
        """Make a run of the shards, and return the new header. Collective.

        The series is whole after each step, and the last one replaces its manifest.
        """
        with team.together(), saving_to(folder):
            if team.rank == 0:
                replace_file(run_file(folder, self.run), (folder / MANIFEST).read_bytes())

        file = snapshot_file(folder, self.time)
        if not team.from_root(file.exists):
            stretches = []
            for field in self.first.fields:
                assert field.dof_map is not None and field.vector is not None
                stretches.append(Stretches(team, field.dof_map).of(field.vector))
            parts = [field.parts for field in self.first.fields]
            write_snapshot(team, file, header.token, self.time, None, self.run, stretches, parts)

        upgraded = replace(header, melded_run=self.run, first_time=None)
        with team.together(), saving_to(folder):
            if team.rank == 0:
                replace_file(folder / MANIFEST, upgraded.text().encode())
        return upgraded


def open_melded_series(team: Team, folder: Path, header: Header) -> MeldedSeries | None:
    """The series with that `header`, if it still is of format 2. Collective."""
    if header.first_time is None:
        return None
    first = load_share(team, folder / MANIFEST)[0]
    return MeldedSeries(f"{mesh_hash(team, first.tables)}-{header.token}", first, header.first_time)


def pieces_of(file: Path) -> list[Path]:
    """The further files of a snapshot of format 2; none for any other."""
    try:
        with reading(file):
            return _other_pieces(file, label_of(file))
    except Error:
        return []


def _other_pieces(file: Path, label: Label) -> list[Path]:
    """The files of the pieces after the first, which is in `file` itself."""
    if label.run is not None:
        return []
    token = label.saved["token"]
    expect(TOKEN.fullmatch(token), "its label is invalid")
    ranks = range(1, len(label.saved["pieces"]))
    return [file.with_name(f"{file.stem}-{token}-{rank}.piece") for rank in ranks]


def read_melded_vectors(
    file: Path, tensors: safe_open, label: Label, maps: Sequence[DofMap]
) -> list[Array]:
    """The rows that each of the `maps` has, from the snapshot `file` that is open as `tensors`."""
    entries = spans([dof_map.total_rows for dof_map in maps])
    own_places = [each.numbers + own.start for each, own in zip(maps, entries, strict=True)]
    places = np.concatenate(own_places)
    is_complex = maps[0].is_complex
    pieces = label.saved["pieces"]
    ends = np.cumsum([0, *(read_count(length) for length, _ in pieces)])
    expect(ends[-1] == entries[-1].stop, "it has the wrong length")

    bounds = np.searchsorted(places, ends)
    vector = np.empty(len(places), complex if is_complex else float)
    for rank, piece_file in enumerate([file, *_other_pieces(file, label)]):
        own = slice(bounds[rank], bounds[rank + 1])
        if own.start == own.stop:
            continue
        with reading(piece_file):
            if rank:
                stored = safetensors.numpy.load(piece_file.read_bytes())["dofs"]
            else:
                stored = tensors.get_tensor("dofs")
            expect(checksum({"dofs": stored}) == pieces[rank][1], "it fails its checksum")
            expect(stored.dtype == np.float64 and np.isfinite(stored).all(), "its DOFs are invalid")
            piece = from_pairs(stored, is_complex)
            expect(piece.shape == (pieces[rank][0],), "it has the wrong length")
        vector[own] = piece.take(places[own] - ends[rank])
    return [vector[own, None] for own in spans([len(each.numbers) for each in maps])]
