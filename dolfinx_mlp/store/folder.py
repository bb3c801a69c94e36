"""Which files in a network's folder may be removed, while others write there too.

There is no lock: NFS may refuse one, and a forked child would keep it. A save creates its draft
before its shards, and counts only by renaming that draft. So a shard that has no draft, and then is
not in the manifest, can never count again.
"""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dolfinx_mlp.errors import Error, InputError, OccupiedError, StorageError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.contents import FORMAT
from dolfinx_mlp.store.disk import look_again, remove
from dolfinx_mlp.store.manifest import (
    MANIFEST,
    SHARD_NAME,
    is_series,
    read_json,
    read_manifest,
    token_of,
)

DRAFT_NAME = re.compile(r"manifest-[0-9a-f]{16}\.draft")
PARAVIEW_SUFFIXES = (".vtu", ".pvd", ".vtk", ".pvtu", ".vtkhdf", ".xdmf", ".bp")
# File managers and NFS leave these in any folder. They are neither in the way nor removed.
LITTER = re.compile(r"\.DS_Store|\._.*|\.nfs[0-9a-fA-F]+|Thumbs\.db|desktop\.ini")


def draft_of(shard: Path) -> Path:
    """The draft of the save that writes `shard`."""
    return shard.with_name(f"manifest-{token_of(shard)}.draft")


def claim(folder: Path) -> list[Path]:
    """Make sure that `folder` is ours to write; return the drafts of unfinished saves."""
    if folder.exists() and not folder.is_dir():
        raise OccupiedError(f"{folder} is a file, and a network is a folder. Choose another path.")
    if folder.suffix.lower() in PARAVIEW_SUFFIXES and not folder.exists():
        raise InputError(
            f"save() writes a network as a folder, and {folder.name} looks like a file for "
            "ParaView. For that, use net.to_pyvista().save(path), or the command dolfinx-mlp "
            "export. For a network, choose a name such as u.mlp."
        )
    if holds_series(folder):
        raise OccupiedError(
            f"{folder} holds a series, which this save would destroy. Nothing was changed. Pass "
            "time= to add a snapshot, or choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    files = [file for file in folder.iterdir() if not LITTER.fullmatch(file.name)]
    drafts = [file for file in files if DRAFT_NAME.fullmatch(file.name)]
    ours = {file for file in files if SHARD_NAME.fullmatch(file.name)} | set(drafts)
    if ours or _names_format(folder / MANIFEST):
        ours.add(folder / MANIFEST)
    for file in files:
        if file not in ours:
            raise OccupiedError(
                f"{folder} holds {file.name}, which is no part of a saved network. Nothing was "
                "changed. Save to a new or empty folder."
            )
    return drafts


def see_on_all_ranks(team: Team, folder: Path) -> None:
    """Let the other ranks see the `folder` as rank 0 has just found or made it. Collective."""
    with team.together():
        try:
            if team.rank > 0:
                look_again(folder)
        except OSError as error:
            raise StorageError(
                f"Rank {team.rank} does not see the folder {folder}, which rank 0 has: "
                f"{error.strerror}. Choose a folder that all ranks share."
            ) from error


def holds_series(folder: Path) -> bool:
    """Whether the manifest can be read, and is that of a series."""
    try:
        return is_series(read_json(folder / MANIFEST))
    except Error:
        return False


def listed_shards(folder: Path) -> set[str]:
    """The names in the manifest; none if it cannot be read."""
    try:
        return {shard.file for shard in read_manifest(folder / MANIFEST).shards}
    except Error:
        return set()


def sweep(folder: Path, find_listed: Callable[[Path], set[str]] = listed_shards) -> None:
    """Remove the shards that can never count again, unless `find_listed` finds none that do."""
    with suppress(OSError):
        shards = [file for file in folder.iterdir() if SHARD_NAME.fullmatch(file.name)]
        finished = [shard for shard in shards if not draft_of(shard).exists()]
        listed = find_listed(folder)
        if listed:
            remove(shard for shard in finished if shard.name not in listed)


def _names_format(file: Path) -> bool:
    try:
        return bool(json.loads(file.read_bytes())["format"] == FORMAT)
    except (OSError, ValueError, KeyError, TypeError):
        return False
