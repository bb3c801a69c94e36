"""Saving, atomically: new shards get new names, and one rename of the manifest makes them count."""

import hashlib
import json
import os
from pathlib import Path

import safetensors.numpy

from dolfinx_mlp.arrays import Array, PathName
from dolfinx_mlp.mesh.boxes import build_tree, point_boxes
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import checksum, to_block
from dolfinx_mlp.store.contents import Contents, contents_of
from dolfinx_mlp.store.disk import new_token, remove, saving_to, sync, write_synced
from dolfinx_mlp.store.folder import claim, draft_of, listed_shards, see_on_all_ranks, sweep
from dolfinx_mlp.store.manifest import MANIFEST, Manifest, Shard, shared_folder
from dolfinx_mlp.tables import Piecewise

# A reader that wants part of a shard reads less than two blocks too much.
BLOCK_CELLS = 2**14


def save_network(team: Team, piecewise: Piecewise, plane_count: int, path: PathName) -> None:
    """Write the ranks' parts as one network in the folder `path`. Collective."""
    folder = shared_folder(team, path)
    is_root = team.rank == 0
    shard = own_shard(team, folder, team.broadcast(new_token()))
    draft = draft_of(shard)
    rivals = []
    shards_before = set()
    with team.together(), saving_to(folder):
        if is_root:
            rivals = claim(folder)
            shards_before = listed_shards(folder)
            draft.touch()
    try:
        see_on_all_ranks(team, folder)
        write_network(team, piecewise, plane_count, shard, folder / MANIFEST)
    except Exception:
        # A rival that finishes first removes the draft, and so has replaced this save.
        draft_is_gone = is_root and not os.path.exists(draft)
        rival_has_won = draft_is_gone and listed_shards(folder) not in (shards_before, set())
        if not team.any(rival_has_won):
            remove([shard, draft])
            raise
        rivals = []
    with team.together():
        if is_root:
            sync(folder)
            remove(rivals)
            sweep(folder)


def own_shard(team: Team, folder: Path, token: str) -> Path:
    """The name of this rank's shard in the save with that `token`."""
    return folder / f"shard-{team.rank:05}-{token}.safetensors"


def write_network(
    team: Team, piecewise: Piecewise, plane_count: int, shard: Path, manifest_file: Path
) -> None:
    """Write each rank's `shard`, and then turn its empty draft into the manifest. Collective."""
    folder = manifest_file.parent
    contents = contents_of(team, piecewise, plane_count)
    with team.together(), saving_to(folder):
        # A rank that lacks the draft has a folder of its own, where no reader finds its shard.
        draft_of(shard).stat()
        entry = _write_shard(shard, piecewise, contents)
    entries = team.gather(entry, 0)
    with team.together(), saving_to(folder):
        if team.rank == 0:
            text = Manifest(manifest_file, contents, tuple(entries)).text()
            # This mode does not bring back a draft that a rival has removed.
            write_synced(draft_of(shard), "r+b", text.encode())
            sync(folder)
            draft_of(shard).replace(manifest_file)


def _write_shard(file: Path, piecewise: Piecewise, contents: Contents) -> Shard:
    tables = piecewise.tables
    count = len(tables.cells)
    # Compact blocks repeat few vertices and planes, and give a loading rank a compact share.
    order = build_tree(point_boxes(centroids(tables.points, tables.cells))).items
    tensors: dict[str, Array] = {}
    blocks = []
    for number, start in enumerate(range(0, count, BLOCK_CELLS)):
        arrays = to_block(piecewise.take(order[start : start + BLOCK_CELLS]), contents)
        tensors |= {f"{number}.{name}": array for name, array in arrays.items()}
        blocks.append({"cells": len(arrays["sides"]), "sha256": checksum(arrays)})
    metadata = {
        "file": file.name,
        "network": json.dumps(contents.as_json()),
        "blocks": json.dumps(blocks),
    }
    data = safetensors.numpy.save(tensors, metadata)
    write_synced(file, "xb", data)
    header = data[: 8 + int.from_bytes(data[:8], "little")]
    return Shard(file.name, len(data), count, hashlib.sha256(header).hexdigest())
