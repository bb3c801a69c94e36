"""Saving, atomically: new shards get new names, and one rename of the manifest makes them count."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path

import numpy as np
import safetensors.numpy

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import Error, OccupiedError, StorageError
from dolfinx_mlp.mesh.boxes import build_tree, point_boxes
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import checksum, to_arrays
from dolfinx_mlp.store.manifest import (
    FORMAT,
    MANIFEST,
    SHARD_NAME,
    Contents,
    Shard,
    as_folder,
    manifest_text,
)
from dolfinx_mlp.tables import Tables

# A reader that wants part of a shard reads less than two blocks too much.
BLOCK_CELLS = 2**14
DRAFT_NAME = re.compile(r"manifest-[0-9a-f]{16}\.draft")
# File managers and NFS leave these in any folder. They are neither in the way nor removed.
LITTER = re.compile(r"\.DS_Store|\._.*|\.nfs[0-9a-fA-F]+|Thumbs\.db|desktop\.ini")


def save_tables(team: Team, tables: Tables, plane_count: int, path: str | PathLike[str]) -> None:
    """Write each rank's `tables` as one network in the folder `path`. Collective."""
    with team.together():
        folder = as_folder(path)
    team.check_same(str(folder), "path")
    token, is_root = team.broadcast(os.urandom(8).hex()), team.rank == 0
    contents = Contents(
        tables.description,
        bool(np.iscomplexobj(tables.values)),
        cells=team.total(len(tables.cells)),
        planes=plane_count,
        neurons=team.total(tables.widths[1]),
        dofs=tables.dofs.size if tables.dofs else 0,
        cell_dofs=tables.dofs.indices.shape[1] if tables.dofs else 0,
    )
    shard = folder / f"shard-{team.rank:05}-{token}.safetensors"
    draft = folder / f"manifest-{token}.draft"
    with ExitStack() as lock:
        with team.together(), _saving_to(folder):
            outdated = _claim(folder, lock) if is_root else []
        try:
            with team.together(), _saving_to(folder):
                entry = _write_shard(shard, tables, contents)
            entries = team.gather(entry, 0)
            with team.together(), _saving_to(folder):
                if is_root:
                    _write(draft, manifest_text(contents, entries).encode())
                    _sync_folder(folder)
                    draft.replace(folder / MANIFEST)
        except Exception:
            _remove([shard, draft])
            raise
        with team.together():
            if is_root:
                _sync_folder(folder)
                _remove(outdated)


@contextmanager
def _saving_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except OSError as error:
        raise StorageError(
            f"Saving to {folder} failed: {error}. A network that was there is unchanged. "
            "Free some space, or choose a folder that every rank can write to."
        ) from error


def _claim(folder: Path, lock: ExitStack) -> list[Path]:
    """Make sure that `folder` is ours to write; return the files that the save will outdate."""
    if folder.exists() and not folder.is_dir():
        raise OccupiedError(f"{folder} is a file, and a network is a folder. Choose another path.")
    folder.mkdir(parents=True, exist_ok=True)
    # Two writers at once would each remove the other's shards. Not every system has locks.
    with suppress(ImportError, OSError):
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        lock.callback(os.close, handle)
        fcntl.flock(handle, fcntl.LOCK_EX)
    files = [file for file in folder.iterdir() if not LITTER.fullmatch(file.name)]
    ours = {f for f in files if SHARD_NAME.fullmatch(f.name) or DRAFT_NAME.fullmatch(f.name)}
    for file in files:
        if file not in ours and not (file.name == MANIFEST and (ours or _names_format(file))):
            raise OccupiedError(
                f"{folder} holds {file.name}, which is no part of a saved network. Nothing was "
                "changed. Save to a new or empty folder."
            )
    return list(ours)


def _names_format(file: Path) -> bool:
    try:
        return bool(json.loads(file.read_bytes())["format"] == FORMAT)
    except (OSError, ValueError, KeyError, TypeError):
        return False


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
    _write(file, data)
    header = data[: 8 + int.from_bytes(data[:8], "little")]
    return Shard(file.name, len(data), count, hashlib.sha256(header).hexdigest())


def _write(file: Path, data: bytes) -> None:
    with file.open("xb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can sync a folder
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _remove(files: list[Path]) -> None:
    for file in files:
        with suppress(OSError):  # the next save removes what stays behind
            file.unlink()
