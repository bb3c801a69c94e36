"""The snapshots of format 2: one vector for all fields, with a file for each rank's piece."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import safetensors.numpy
from safetensors import safe_open

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.store.blocks import checksum
from dolfinx_mlp.store.checks import expect, from_pairs, read_count, reading
from dolfinx_mlp.store.series.snapshots import Label
from dolfinx_mlp.tables.dofs import DofMap
from dolfinx_mlp.tables.fields import spans

TOKEN = re.compile(r"[0-9a-f]{16}")


def other_pieces(file: Path, label: Label) -> list[Path]:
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
    for rank, piece_file in enumerate([file, *other_pieces(file, label)]):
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
