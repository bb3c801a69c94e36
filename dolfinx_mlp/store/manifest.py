"""The manifest: what a saved network is, and which shards hold it."""

import json
import re
from dataclasses import asdict, dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

from dolfinx_mlp.errors import Error, FormatError, InputTypeError, NotFoundError, StorageError
from dolfinx_mlp.limits import MAX_COORDINATE, MAX_DEGREE, check_lattice, check_space
from dolfinx_mlp.polynomial.bases import BASES
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import Description, Tables
from dolfinx_mlp.tables.description import RULES, NamedField

FORMAT = "dolfinx-mlp"
FORMAT_VERSION = 2
MANIFEST = "manifest.json"
SHARD_NAME = re.compile(r"shard-[0-9]{5,}-[0-9a-f]{16}\.safetensors")
MAX_MANIFEST_BYTES = 2**28
MAX_VALUE_SIZE = 2**24
# What a manifest of version 1 leaves unsaid.
VERSION_1: dict[str, Any] = {
    "cell_type": "simplex",
    "codim": 0,
    "geometry_degree": 0,
    "powers": [],
    "error": 0,
    "fields": [],
    "time": None,
    "space": "",
}


@dataclass(frozen=True)
class Contents:
    """What the manifest and every shard say of the whole network.

    Attributes:
        dofs, cell_dofs: The DOFs in the whole vector and in one cell; zero if they were not kept.
        time: That of the values in the shards, if they start a series.
        space: The names of a series' elements, if they are known.
    """

    description: Description
    is_complex: bool
    cells: int
    planes: int
    neurons: int
    dofs: int
    cell_dofs: int
    time: float | None = None
    space: str = ""

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self)
        return json.loads(json.dumps({**fields.pop("description"), **fields}))

    def head(self) -> dict[str, Any]:
        """All of the manifest but its shards."""
        return {"format": FORMAT, "format_version": FORMAT_VERSION, "network": self.as_json()}


def contents_of(team: Team, tables: Tables, plane_count: int) -> Contents:
    """The contents of the network that the ranks' `tables` sum to. Collective."""
    return Contents(
        tables.description,
        tables.values.dtype.kind == "c",
        cells=team.total(len(tables.cells)),
        planes=plane_count,
        neurons=team.total(tables.widths[1]),
        dofs=tables.dofs.size if tables.dofs else 0,
        cell_dofs=tables.dofs.indices.shape[1] if tables.dofs else 0,
    )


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
    return json.dumps(contents.head() | {"shards": list(map(asdict, shards))}, indent=1) + "\n"


def read_head(fields: dict[str, Any], source: object) -> Contents:
    """Check the version of a manifest from `source`, and read its contents."""
    version = _count(fields["format_version"], 1)
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{source} has format_version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade dolfinx-mlp."
        )
    expect(fields["format"] == FORMAT, "it describes something else")
    return read_contents(fields["network"])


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
        contents, shards = read_head(fields, file), [_shard(**s) for s in fields["shards"]]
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


def read_contents(saved: dict[str, Any]) -> Contents:
    """Check the fields of a manifest's "network"."""
    fields = VERSION_1 | saved
    description = Description(
        dim=_count(fields.pop("dim"), 1),
        degree=_count(fields.pop("degree")),
        value_shape=tuple(_count(length, 1) for length in fields.pop("value_shape")),
        levels=tuple(map(_real, fields.pop("levels"))),
        flatness=_real(fields.pop("flatness")),
        **{name: fields.pop(name) for name in ("construction", "skeleton", "basis")},
        cell_type=str(fields.pop("cell_type")),
        codim=_count(fields.pop("codim")),
        geometry_degree=_count(fields.pop("geometry_degree")),
        powers=tuple(map(_count, fields.pop("powers"))),
        error=_real(fields.pop("error")),
        fields=tuple(_field(*entry) for entry in fields.pop("fields")),
    )
    shape, is_complex = description.value_shape, fields.pop("is_complex")
    expect(len(shape) <= 16 and prod(shape) <= MAX_VALUE_SIZE, "the value shape is too large")
    is_typed = type(description.construction) is str and type(is_complex) is bool
    expect(is_typed, "a field has the wrong type")
    is_known = description.skeleton in RULES and description.basis in BASES
    expect(is_known, "the skeleton or basis is unknown")
    _check_cells(description)
    time, space = fields.pop("time"), str(fields.pop("space"))
    counts = {name: _count(number) for name, number in fields.items()}
    contents = Contents(description, is_complex, time=time and _real(time), space=space, **counts)
    expect(
        time is None or (contents.dofs and not description.rule.has_face_values), "it is no series"
    )
    if named := description.fields:
        sums = [
            sum(column)
            for column in zip(*((prod(f.value_shape), *f[2:]) for f in named), strict=True)
        ]
        wanted = [description.value_size, contents.cell_dofs, contents.dofs][
            : 3 if contents.dofs else 1
        ]
        is_distinct = len({field.name for field in named}) == len(named)
        expect(is_distinct and sums[: len(wanted)] == wanted, "the fields do not add up")
    return contents


def _field(name: Any, value_shape: Any, cell_dofs: Any, dofs: Any) -> NamedField:
    expect(type(name) is str, "a field's name is no text")
    return NamedField(
        name, tuple(_count(n, 1) for n in value_shape), _count(cell_dofs), _count(dofs)
    )


def _check_cells(description: Description) -> None:
    check_space(description.dim, 0)
    expect(description.codim < description.dim, "the cells have no dimension")
    shape, is_mapped = description.shape, not description.has_layers
    is_known = (shape.name, shape.dim) == (
        description.cell_type,
        description.dim - description.codim,
    )
    expect(
        is_known and (description.dim <= 3 or not (is_mapped or description.rule.has_guards)),
        "the kind of cell is unknown",
    )
    for degree in (description.degree, description.geometry_degree):
        check_space(shape.dim, degree if shape.is_simplex and not is_mapped else 0)
        check_lattice(degree, shape.lattice_size(min(degree, MAX_DEGREE)))
    powers_fit = len(description.powers) in (0, description.value_size * is_mapped)
    expect(powers_fit and description.error >= 0, "the powers or the error are invalid")


def _shard(file: Any, bytes: Any, cells: Any, header_sha256: Any) -> Shard:
    expect(SHARD_NAME.fullmatch(file), f"{file!r} is not the name of a shard in its own folder")
    expect(_count(cells) <= _count(bytes), f"{file} is too small to hold {cells} cells")
    return Shard(file, bytes, cells, str(header_sha256))
