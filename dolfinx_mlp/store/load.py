"""Loading: each rank reads the blocks that hold its even share of the cells."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from safetensors import safe_open

from dolfinx_mlp.errors import FormatError, StorageError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.blocks import block_layout, checksum, empty_block, from_block
from dolfinx_mlp.store.checks import damaged, expect, reading
from dolfinx_mlp.store.folder import see_on_all_ranks
from dolfinx_mlp.store.manifest import Manifest, Shard, read_manifest, read_network
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.merge import join

# The safetensors format's own limit.
MAX_HEADER_BYTES = 10**8


def load_share(team: Team, file: Path) -> tuple[Piecewise, Manifest]:
    """This rank's share of the network whose manifest is in `file`, and that. Collective."""
    manifest = team.from_root(lambda: read_manifest(file))
    while True:
        see_on_all_ranks(team, file.parent)
        try:
            return _read_share(team, manifest), manifest
        except (FormatError, StorageError):
            # A save that has replaced the manifest removes the shards of the old one.
            tried = manifest
            manifest = team.from_root(lambda: read_manifest(file))
            if manifest == tried:
                raise


def _read_share(team: Team, manifest: Manifest) -> Piecewise:
    contents = manifest.contents
    folder = manifest.file.parent
    first = contents.cells * team.rank // team.size
    last = contents.cells * (team.rank + 1) // team.size
    with team.together(), ExitStack() as stack:
        # An open file outlasts its removal. With all opened first, a slow load still ends.
        opened = []
        start = 0
        for number, shard in enumerate(manifest.shards):
            wanted = range(max(first - start, 0), min(last - start, shard.cells))
            start += shard.cells
            # A shard without cells belongs to no share, but one rank still sees that it is whole.
            if wanted or (not shard.cells and number % team.size == team.rank):
                with reading(folder / shard.file):
                    opened.append((stack.enter_context(_open(manifest, shard)), shard, wanted))

        parts: list[Piecewise] = []
        for tensors, shard, wanted in opened:
            with reading(folder / shard.file):
                parts += _read_blocks(tensors, shard, manifest, wanted)
        piecewise = join(parts or [from_block(empty_block(contents), contents)])

    tables = piecewise.tables
    planes_fit = team.size > 1 or len(tables.planes) == contents.planes
    if team.total(tables.widths[1]) != contents.neurons or not planes_fit:
        raise damaged(manifest.file, "its widths are not those of the shards")
    return piecewise


def _open(manifest: Manifest, shard: Shard) -> safe_open:
    file = manifest.file.with_name(shard.file)
    listing = manifest.file.name
    expect(file.is_file(), f"the file is missing, though {listing} lists it")
    size = file.stat().st_size
    expect(size == shard.bytes, f"it has {size} bytes, and {listing} says {shard.bytes}")
    with file.open("rb") as stream:
        length = stream.read(8)
        header = length + stream.read(min(int.from_bytes(length, "little"), MAX_HEADER_BYTES))
    expect(
        hashlib.sha256(header).hexdigest() == shard.header_sha256,
        f"its checksum is not the one in {listing}, so it was altered or is from another save",
    )
    return safe_open(file, framework="numpy")


def _read_blocks(
    tensors: safe_open, shard: Shard, manifest: Manifest, wanted: range
) -> Iterator[Piecewise]:
    contents = manifest.contents
    metadata = tensors.metadata()
    blocks = json.loads(metadata["blocks"])
    expect(
        read_network(json.loads(metadata["network"]), contents.is_melded) == contents
        and metadata["file"] == shard.file
        and sum(block["cells"] for block in blocks) == shard.cells,
        f"it and {manifest.file.name} describe different networks",
    )
    start = 0
    for number, block in enumerate(blocks):
        share = range(max(wanted.start - start, 0), min(wanted.stop - start, block["cells"]))
        start += block["cells"]
        if not share:
            continue
        arrays = {name: tensors.get_tensor(f"{number}.{name}") for name in block_layout(contents)}
        expect(checksum(arrays) == block["sha256"], f"block {number} fails its checksum")
        piecewise = from_block(arrays, contents)
        expect(len(piecewise.tables.cells) == block["cells"], f"block {number} is miscounted")
        if len(share) < block["cells"]:
            piecewise = piecewise.take(np.arange(share.start, share.stop))
        yield piecewise
