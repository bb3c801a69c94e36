"""Saving, atomically: new shards get new names, and one rename of the manifest makes them count."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors.numpy

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import Error, StorageError
from dolfinx_mlp.mesh.boxes import build_tree, point_boxes
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import checksum, to_arrays
from dolfinx_mlp.store.folder import claim, draft_of, listed_shards, remove, sweep, sync
from dolfinx_mlp.store.manifest import (
    MANIFEST,
    Contents,
    Shard,
    as_folder,
    contents_of,
    manifest_text,
)
from dolfinx_mlp.tables import Tables

# A reader that wants part of a shard reads less than two blocks too much.
BLOCK_CELLS = 2**14


def save_tables(
    team: Team, tables: Tables, plane_count: int, path: str | PathLike[str], **series: Any
) -> None:
    """Write each rank's `tables` as one network in the folder `path`. Collective.

    Args:
        series: The `time` and `space` of `Contents`, to start a series.
    """
    with team.together():
        folder = as_folder(path)
    team.check_same(str(folder), "path")
    token, is_root = team.broadcast(os.urandom(8).hex()), team.rank == 0
    contents = replace(contents_of(team, tables, plane_count), **series)
    shard = folder / f"shard-{team.rank:05}-{token}.safetensors"
    draft, rivals, before = draft_of(shard), [], set()
    with team.together(), saving_to(folder):
        if is_root:
            rivals, before = claim(folder), listed_shards(folder)
            draft.touch()
    try:
        with team.together(), saving_to(folder):
            entry = _write_shard(shard, tables, contents)
        entries = team.gather(entry, 0)
        with team.together(), saving_to(folder):
            if is_root:
                # This mode does not bring back a draft that a rival has removed.
                write_synced(draft, "r+b", manifest_text(contents, entries).encode())
                sync(folder)
                draft.replace(folder / MANIFEST)
    except Exception:
        # A rival that finishes first removes the draft, and so has replaced this save.
        gone = is_root and not os.path.exists(draft)
        if not team.any(gone and listed_shards(folder) not in (before, set())):
            remove([shard, draft])
            raise
        rivals = []
    with team.together():
        if is_root:
            sync(folder)
            remove(rivals)
            sweep(folder)


@contextmanager
def saving_to(folder: Path) -> Iterator[None]:
    """Say what a failure to write means."""
    try:
        yield
    except Error:
        raise
    except OSError as error:
        raise StorageError(
            f"Saving to {folder} failed: {error}. A network that was there is unchanged. "
            "Free some space, or choose a folder that every rank can write to."
        ) from error


def _write_shard(file: Path, tables: Tables, contents: Contents) -> Shard:
    count = len(tables.cells)
    # Compact blocks repeat few vertices and planes, and give a loading rank a compact share.
    order = build_tree(point_boxes(centroids(tables.points, tables.cells))).items
    tensors: dict[str, Array] = {}
    blocks = []
    for number, start in enumerate(range(0, count, BLOCK_CELLS)):
        arrays = to_arrays(tables.take(order[start : start + BLOCK_CELLS]), contents)
        tensors |= {f"{number}.{name}": array for name, array in arrays.items()}
        blocks.append({"cells": len(arrays["cells"]), "sha256": checksum(arrays)})
    metadata = {
        "file": file.name,
        "network": json.dumps(contents.as_json()),
        "blocks": json.dumps(blocks),
    }
    data = safetensors.numpy.save(tensors, metadata)
    write_synced(file, "xb", data)
    header = data[: 8 + int.from_bytes(data[:8], "little")]
    return Shard(file.name, len(data), count, hashlib.sha256(header).hexdigest())


def write_synced(file: Path, mode: str, data: bytes) -> None:
    """Write `data` through to the disk."""
    with file.open(mode) as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
