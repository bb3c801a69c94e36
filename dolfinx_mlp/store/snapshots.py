"""A series' DOF vector at one time. Each rank writes a piece, and one rename makes them count."""

import json
import os
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import FormatError, StorageError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import checksum
from dolfinx_mlp.store.folder import remove, sync
from dolfinx_mlp.store.load import reading
from dolfinx_mlp.store.manifest import expect
from dolfinx_mlp.store.save import saving_to, write_synced

HEAD_NAME = re.compile(r"snapshot-([0-9a-f]{16})\.safetensors")
TOKEN = re.compile(r"[0-9a-f]{16}")


def head_of(folder: Path, time: float) -> Path:
    """The file of the first piece. Its name spells the time's bits."""
    return folder / f"snapshot-{struct.pack('>d', time).hex()}.safetensors"


def list_times(folder: Path) -> list[float]:
    """The times that have a file."""
    matches = filter(None, map(HEAD_NAME.fullmatch, os.listdir(folder)))
    return [struct.unpack(">d", bytes.fromhex(match[1]))[0] for match in matches]


def _piece(head: Path, token: str, rank: int) -> Path:
    return head.with_name(f"{head.stem}-{token}-{rank}.piece")


def write_snapshot(team: Team, head: Path, piece: Array, label: dict[str, Any]) -> None:
    """Save the vector of which each rank has the next `piece`, with a `label`. Collective."""
    token, arrays = team.broadcast(os.urandom(8).hex()), {"dofs": piece.view(np.float64)}
    pieces, file = team.gather([len(piece), checksum(arrays)], 0), _piece(head, token, team.rank)
    text = json.dumps(label | {"token": token, "pieces": pieces}, separators=(",", ":"))
    try:
        with team.together(), saving_to(head.parent):
            data = safetensors.numpy.save(arrays, None if team.rank else {"snapshot": text})
            write_synced(file, "xb", data)
    except Exception:
        remove([file])
        raise
    with team.together(), saving_to(head.parent):
        if team.rank == 0:
            replaced = _other_pieces(head)
            sync(head.parent)
            file.replace(head)
            sync(head.parent)
            remove(replaced)


def _other_pieces(head: Path) -> list[Path]:
    try:
        label = _read_head(head)[0]
    except (FormatError, StorageError):
        return []
    return [_piece(head, label["token"], rank) for rank in range(1, len(label["pieces"]))]


def _read_head(head: Path) -> tuple[dict[str, Any], bytes]:
    with reading(head):
        data = head.read_bytes()
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        label = json.loads(header["__metadata__"]["snapshot"])
        expect(TOKEN.fullmatch(label["token"]) and len(label["pieces"]), "its label is invalid")
        return label, data


def read_snapshot(
    team: Team, head: Path, indices: Array, size: int, dtype: Any
) -> tuple[Array, dict[str, Any]]:
    """The entries `indices` of the vector of `size`, and its label. Collective."""
    tried = None
    while True:
        with team.together():
            label, data = _read_head(head)
        if team.any(label != team.broadcast(label)):  # it was replaced between two ranks' reads
            continue
        try:
            with team.together():
                return _read_pieces(head, label, data, indices, size, np.dtype(dtype)), label
        except (FormatError, StorageError):
            if label == tried:
                raise
            tried = label


def _read_pieces(
    head: Path, label: dict[str, Any], first: bytes, indices: Array, size: int, dtype: np.dtype
) -> Array:
    values, start = np.empty(indices.shape, dtype), 0
    with reading(head):
        pieces = [(int(length), str(digest)) for length, digest in label["pieces"]]
        expect(min(pieces)[0] >= 0 and sum(n for n, _ in pieces) == size, "it has the wrong length")
    for rank, (length, digest) in enumerate(pieces):
        wanted = (indices >= start) & (indices < start + length) if len(pieces) > 1 else True
        if np.any(wanted):
            file = _piece(head, label["token"], rank) if rank else head
            with reading(file):
                arrays = safetensors.numpy.load(file.read_bytes() if rank else first)
                expect(checksum(arrays) == digest, "it fails its checksum")
                piece = arrays["dofs"].view(dtype)
                expect(
                    piece.shape == (length,) and np.isfinite(piece).all(), "its DOFs are invalid"
                )
            np.copyto(
                values, piece.take(indices - start, mode="clip") if length else 0, where=wanted
            )
        start += length
    return values
