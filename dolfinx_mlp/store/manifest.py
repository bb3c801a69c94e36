"""The manifest: what a saved network is, and which shards hold it."""

import json
import re
from dataclasses import asdict, dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from dolfinx_mlp.errors import Error, FormatError, InputTypeError, NotFoundError, StorageError
from dolfinx_mlp.limits import MAX_COORDINATE, check_space
from dolfinx_mlp.polynomial.bases import BASES
from dolfinx_mlp.tables import Description, Skeleton

FORMAT = "dolfinx-mlp"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
SHARD_NAME = re.compile(r"shard-[0-9]{5,}-[0-9a-f]{16}\.safetensors")
MAX_MANIFEST_BYTES = 2**28
MAX_VALUE_SIZE = 2**24


@dataclass(frozen=True)
class Contents:
    """What the manifest and every shard say of the whole network.

    Attributes:
        dofs, cell_dofs: The DOFs in the whole vector and in one cell; zero if they were not kept.
    """

    description: Description
    is_complex: bool
    cells: int
    planes: int
    neurons: int
    dofs: int
    cell_dofs: int

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self)
        return json.loads(json.dumps({**fields.pop("description"), **fields}))


@dataclass(frozen=True)
class Shard:
    """A shard's entry. The checksum covers its header, which holds those of its blocks."""

    file: str
    bytes: int
    cells: int
    header_sha256: str


def as_folder(path: str | PathLike[str]) -> Path:
    """A user's path."""
    if not isinstance(path, str | PathLike) or path == "":
        raise InputTypeError(f"path must name a folder, not {path!r}.")
    return Path(path)


def manifest_text(contents: Contents, shards: list[Shard]) -> str:
    """The manifest as it is written."""
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "network": contents.as_json()}
    return json.dumps({**head, "shards": [asdict(shard) for shard in shards]}, indent=1) + "\n"


def read_manifest(folder: Path) -> tuple[Contents, list[Shard]]:
    """Read and check the manifest in `folder`."""
    file = folder / MANIFEST
    try:
        if not file.is_file():
            raise NotFoundError(
                f"{file} does not exist. Pass the folder that net.save() wrote, with all its files."
            )
        with file.open("rb") as stream:
            fields = json.loads(stream.read(MAX_MANIFEST_BYTES))
        version = _count(fields["format_version"], 1)
        if version > FORMAT_VERSION:
            raise FormatError(
                f"{file} has format_version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade dolfinx-mlp."
            )
        expect(fields["format"] == FORMAT, "it describes something else")
        contents, shards = _contents(**fields["network"]), [_shard(**s) for s in fields["shards"]]
        expect(len({shard.file for shard in shards}) == len(shards) > 0, "a shard is listed twice")
        expect(sum(shard.cells for shard in shards) == contents.cells, "the shards' cells are off")
        return contents, shards
    except (FormatError, NotFoundError):
        raise
    except OSError as error:
        raise StorageError(f"{file} cannot be read: {error.strerror}.") from error
    except (Error, KeyError, TypeError, ValueError, RecursionError) as error:
        raise damaged(file, error) from error


def damaged(file: Path, cause: Exception | str) -> FormatError:
    """The error for a file that is not what was saved."""
    reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
    return FormatError(f"{file} is damaged: {reason}. Restore it from a copy, or save again.")


def expect(condition: Any, fault: str) -> None:
    """Raise `fault` unless `condition` holds; the caller adds the file's name."""
    if not condition:
        raise ValueError(fault)


def _count(number: Any, lowest: int = 0) -> int:
    expect(type(number) is int and lowest <= number < 2**62, f"{number!r} is not a valid count")
    return number


def _real(number: Any) -> float:
    expect(type(number) in (int, float) and abs(number) <= MAX_COORDINATE, f"{number!r} is invalid")
    return float(number)


def _contents(
    dim: Any,
    degree: Any,
    value_shape: Any,
    construction: Any,
    skeleton: Any,
    basis: Any,
    levels: Any,
    flatness: Any,
    is_complex: Any,
    **counts: Any,
) -> Contents:
    check_space(_count(dim, 1), _count(degree))
    shape = tuple(_count(length, 1) for length in value_shape)
    expect(len(shape) <= 16 and prod(shape) <= MAX_VALUE_SIZE, "the value shape is too large")
    expect(type(construction) is str and type(is_complex) is bool, "a field has the wrong type")
    expect(skeleton in get_args(Skeleton) and basis in BASES, "the skeleton or basis is unknown")
    description = Description(
        dim,
        degree,
        shape,
        construction,
        skeleton,
        basis,
        tuple(map(_real, levels)),
        _real(flatness),
    )
    return Contents(description, is_complex, **{name: _count(n) for name, n in counts.items()})


def _shard(file: Any, bytes: Any, cells: Any, header_sha256: Any) -> Shard:
    expect(SHARD_NAME.fullmatch(file), f"{file!r} is not the name of a shard in its own folder")
    expect(_count(cells) <= _count(bytes), f"{file} is too small to hold {cells} cells")
    return Shard(file, bytes, cells, str(header_sha256))
