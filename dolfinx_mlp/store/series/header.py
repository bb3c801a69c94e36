"""The manifest of a series: its token, and what all its snapshots have in common."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from dolfinx_mlp.arrays import Json
from dolfinx_mlp.errors import OccupiedError
from dolfinx_mlp.store.checks import expect, read_count, read_text, reading
from dolfinx_mlp.store.contents import FORMAT, FORMAT_VERSION
from dolfinx_mlp.store.field_entries import facts_of, read_facts
from dolfinx_mlp.store.manifest import MANIFEST, is_series, parse_manifest, read_json
from dolfinx_mlp.store.series.listing import RUN_NAME
from dolfinx_mlp.tables import Description
from dolfinx_mlp.tables.fields import EXPRESSION, FieldFacts


@dataclass(frozen=True)
class FieldTraits:
    """What a field of a series keeps from its first snapshot."""

    name: str
    value_shape: tuple[int, ...]
    is_complex: bool
    space: str
    degree: int


@dataclass(frozen=True)
class Traits:
    """What a series keeps from its first snapshot. The `degree` is that of the layers."""

    construction: str
    degree: int
    fields: tuple[FieldTraits, ...]


@dataclass(frozen=True)
class Header:
    """A series' manifest.

    Attributes:
        token: Each snapshot repeats it, so that one of another series is noticed.
        melded_run: If the series began in format 2, the run that its shards have become.
        first_time: If it still is of format 2, the time of the values in its shards.
    """

    token: str
    traits: Traits
    melded_run: str | None = None
    first_time: float | None = None

    def text(self) -> str:
        """The manifest as it is written."""
        series = {"token": self.token, "melded_run": self.melded_run} | asdict(self.traits)
        saved = {"format": FORMAT, "format_version": FORMAT_VERSION, "series": series}
        return json.dumps(saved, indent=1) + "\n"


def traits_of(description: Description, fields: tuple[FieldFacts, ...]) -> Traits:
    """The traits of a network."""
    own = tuple(FieldTraits(**facts_of(field, FieldTraits)) for field in fields)
    return Traits(description.construction, description.degree, own)


def misfit(series: Traits, network: Traits, is_new_mesh: bool) -> str:
    """Why a `network` cannot be a snapshot of a `series`; or nothing."""
    old_name = series.construction
    new_name = network.construction
    if old_name != new_name:
        return f"its construction is {old_name}, and this network's {new_name}"
    shapes = [(field.name, field.value_shape) for field in series.fields]
    new_shapes = [(field.name, field.value_shape) for field in network.fields]
    if shapes != new_shapes:
        return (
            f"it has {_in_words(series.fields)}, and this network has {_in_words(network.fields)}"
        )

    for old, new in zip(series.fields, network.fields, strict=True):
        if new.is_complex and not old.is_complex:
            return "its values are real, and this network's complex"
        if old.space and new.space:
            if old.space != new.space:
                return f"its space is {old.space}, and this network's {new.space}"
            if old.space != EXPRESSION:
                continue
        # On other cells, the same expression may have another degree.
        if old.degree != new.degree and series.degree != network.degree and not is_new_mesh:
            return f"its degree is {old.degree}, and this network's {new.degree}"
    return ""


def _in_words(fields: tuple[FieldTraits, ...]) -> str:
    phrases = []
    for field in fields:
        name = f"the field {field.name!r}" if field.name else "a field without a name"
        shape = f" of shape {field.value_shape}" if field.value_shape else ""
        phrases.append(name + shape)
    return " and ".join(phrases)


def read_header(folder: Path) -> Header:
    """The header of the series in `folder`, of any version."""
    file = folder / MANIFEST
    saved = read_json(file)
    if not is_series(saved):
        raise OccupiedError(
            f"{folder} holds a network that is no series, and starting one would destroy it. "
            "Nothing was changed. Choose another folder, or remove this one."
        )
    if "series" in saved:
        with reading(file):
            return _parse_header(saved["series"])
    manifest = parse_manifest(file, saved)
    contents = manifest.contents
    traits = traits_of(contents.description, contents.fields)
    return Header(manifest.token, traits, first_time=contents.first_time)


def _parse_header(saved: Json) -> Header:
    fields = [FieldTraits(**read_facts(field, FieldTraits)) for field in saved["fields"]]
    construction = read_text(saved["construction"])
    melded_run = saved["melded_run"]
    expect(melded_run is None or RUN_NAME.fullmatch(melded_run), "a run's name is invalid")
    shared = Traits(construction, read_count(saved["degree"]), tuple(fields))
    return Header(read_text(saved["token"]), shared, melded_run)
