"""The manifest: what a saved network is, and which shards hold it."""

import json
import re
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path

from dolfinx_mlp.arrays import Json, PathName
from dolfinx_mlp.errors import FormatError, InputTypeError, NotFoundError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.released.melded import LAST_MELDED_VERSION, read_melded_contents
from dolfinx_mlp.store.checks import expect, read_count, read_text, reading
from dolfinx_mlp.store.contents import FORMAT, FORMAT_VERSION, Contents, read_contents

MANIFEST = "manifest.json"
SHARD_NAME = re.compile(r"shard-[0-9]{5,}-[0-9a-f]{16}\.safetensors")
MAX_MANIFEST_BYTES = 2**28


@dataclass(frozen=True)
class Shard:
    """A shard's entry. The checksum covers its header, which holds those of its blocks."""

    file: str
    bytes: int
    cells: int
    header_sha256: str


@dataclass(frozen=True)
class Manifest:
    """What the manifest in `file` says. Its shards lie beside it."""

    file: Path
    contents: Contents
    shards: tuple[Shard, ...]

    @property
    def token(self) -> str:
        """The digits that the names of its shards share."""
        return token_of(Path(self.shards[0].file))

    def text(self) -> str:
        """The manifest as it is written."""
        shards = [asdict(shard) for shard in self.shards]
        return json.dumps(self.contents.head() | {"shards": shards}, indent=1) + "\n"


def token_of(file: Path) -> str:
    """The last part of a file's name, which tells one save from another."""
    return file.stem.rpartition("-")[2]


def shared_folder(team: Team, path: PathName) -> Path:
    """A user's path, which must be the same on all ranks. Collective."""
    with team.together():
        if not isinstance(path, str | PathLike) or path == "":
            raise InputTypeError(f"path must name a folder, not {path!r}.")
    folder = Path(path)
    team.check_same(str(folder), "path")
    return folder


def read_json(file: Path) -> Json:
    """The JSON in a manifest of any kind, unless a later release wrote it."""
    with reading(file):
        if not file.is_file():
            raise NotFoundError(
                f"{file} does not exist. Pass the folder that net.save() wrote, with all its files."
            )
        with file.open("rb") as stream:
            saved = json.loads(stream.read(MAX_MANIFEST_BYTES))
        check_version(saved, str(file))
        return saved


def check_version(saved: Json, source: str) -> None:
    """Refuse what is of another format, or of a later version."""
    version = read_count(saved["format_version"], 1)
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{source} has format_version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade dolfinx-mlp."
        )
    expect(saved["format"] == FORMAT, "it describes something else")


def read_head(saved: Json) -> Contents:
    """The contents that a manifest or a pickle states, in any version."""
    return read_network(saved["network"], saved["format_version"] <= LAST_MELDED_VERSION)


def read_network(network: Json, is_melded: bool) -> Contents:
    """The contents in the "network" of a manifest or a shard."""
    return read_melded_contents(network) if is_melded else read_contents(network)


def parse_manifest(file: Path, saved: Json) -> Manifest:
    """Check the JSON of a network's manifest."""
    with reading(file):
        contents = read_head(saved)
        shards = tuple(_read_shard(shard) for shard in saved["shards"])
        expect(len({shard.file for shard in shards}) == len(shards), "a shard is listed twice")
        cell_count = sum(shard.cells for shard in shards)
        expect(shards and cell_count == contents.cells, "the shards' cells are off")
        return Manifest(file, contents, shards)


def read_manifest(file: Path) -> Manifest:
    """Read and check a network's manifest."""
    return parse_manifest(file, read_json(file))


def is_series(saved: Json) -> bool:
    """Whether the JSON of a folder's manifest is that of a series, in any version."""
    network = saved.get("network")
    return "series" in saved or (isinstance(network, dict) and network.get("time") is not None)


def _read_shard(saved: Json) -> Shard:
    shard = Shard(
        file=read_text(saved["file"]),
        bytes=read_count(saved["bytes"]),
        cells=read_count(saved["cells"]),
        header_sha256=read_text(saved["header_sha256"]),
    )
    name = shard.file
    expect(SHARD_NAME.fullmatch(name), f"{name!r} is not the name of a shard in its own folder")
    expect(shard.cells <= shard.bytes, f"{name} is too small to hold {shard.cells} cells")
    return shard
