"""Loading: each rank reads the blocks that hold its even share of the cells."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open

from dolfinx_mlp.errors import FormatError, StorageError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import checksum, empty_block, layout, to_tables
from dolfinx_mlp.store.manifest import (
    MANIFEST,
    Contents,
    Shard,
    as_folder,
    damaged,
    expect,
    read_contents,
    read_manifest,
)
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tables.merge import join

# The safetensors format's own limit.
MAX_HEADER_BYTES = 10**8

Manifest = tuple[Contents, list[Shard]]


def load_tables(team: Team, path: str | PathLike[str]) -> tuple[Tables, Manifest]:
    """This rank's share of the network in `path`, and the manifest. Collective."""
    with team.together():
        folder = as_folder(path)
    team.check_same(str(folder), "path")
    manifest = shared_manifest(team, folder)
    while True:
        try:
            return _read_share(team, folder, *manifest), manifest
        except (FormatError, StorageError):
            # A save that has replaced the manifest removes the shards of the old one.
            tried, manifest = manifest, shared_manifest(team, folder)
            if manifest == tried:
                raise


def shared_manifest(team: Team, folder: Path) -> Manifest:
    """The manifest, read by one rank. Collective."""
    with team.together():
        manifest = read_manifest(folder) if team.rank == 0 else None
    return team.broadcast(manifest)  # type: ignore[return-value]


def _read_share(team: Team, folder: Path, contents: Contents, shards: list[Shard]) -> Tables:
    first, last = (contents.cells * rank // team.size for rank in (team.rank, team.rank + 1))
    with team.together(), ExitStack() as stack:
        # An open file outlasts its removal. With all opened first, a slow load still ends.
        opened, start = [], 0
        for number, shard in enumerate(shards):
            wanted = range(max(first - start, 0), min(last - start, shard.cells))
            # A shard without cells belongs to no share, but one rank still sees that it is whole.
            if wanted or (not shard.cells and number % team.size == team.rank):
                with reading(folder / shard.file):
                    opened.append((stack.enter_context(_open(folder, shard)), shard, wanted))
            start += shard.cells
        parts: list[Tables] = []
        for tensors, shard, wanted in opened:
            with reading(folder / shard.file):
                parts += _read_blocks(tensors, shard, contents, wanted)
        tables = join(parts or [to_tables(empty_block(contents), contents)])
    planes_fit = team.size > 1 or len(tables.planes) == contents.planes
    if team.total(tables.widths[1]) != contents.neurons or not planes_fit:
        raise damaged(folder / MANIFEST, "its widths are not those of the shards")
    return tables


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Name `file` in whatever goes wrong."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"{file} cannot be read: {error}.") from error
    except (SafetensorError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged(file, error) from error


def _open(folder: Path, shard: Shard) -> Any:
    file = folder / shard.file
    expect(file.is_file(), f"the file is missing, though {MANIFEST} lists it")
    size = file.stat().st_size
    expect(size == shard.bytes, f"it has {size} bytes, and {MANIFEST} says {shard.bytes}")
    with file.open("rb") as stream:
        length = stream.read(8)
        header = length + stream.read(min(int.from_bytes(length, "little"), MAX_HEADER_BYTES))
    expect(
        hashlib.sha256(header).hexdigest() == shard.header_sha256,
        f"its checksum is not the one in {MANIFEST}, so it was altered or is from another save",
    )
    return safe_open(file, framework="numpy")


def _read_blocks(tensors: Any, shard: Shard, contents: Contents, wanted: range) -> Iterator[Tables]:
    metadata = tensors.metadata()
    blocks, start = json.loads(metadata["blocks"]), 0
    expect(
        read_contents(json.loads(metadata["network"])) == contents
        and metadata["file"] == shard.file
        and sum(block["cells"] for block in blocks) == shard.cells,
        f"it and {MANIFEST} describe different networks",
    )
    for number, block in enumerate(blocks):
        share = range(max(wanted.start - start, 0), min(wanted.stop - start, block["cells"]))
        start += block["cells"]
        if not share:
            continue
        arrays = {name: tensors.get_tensor(f"{number}.{name}") for name in layout(contents)}
        expect(checksum(arrays) == block["sha256"], f"block {number} fails its checksum")
        tables = to_tables(arrays, contents)
        expect(len(tables.cells) == block["cells"], f"block {number} is miscounted")
        whole = len(share) == len(tables.cells)
        yield tables if whole else tables.take(np.arange(share.start, share.stop))
