"""What a field's DOFs measure: its entry in a manifest, and its arrays in a block."""

from collections.abc import Mapping
from dataclasses import dataclass

from dolfinx_mlp.arrays import Array, Json
from dolfinx_mlp.limits import MAX_DEGREE
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.store.checks import ArraySpec, Layout, expect, read_count, read_flag
from dolfinx_mlp.tables.functionals import Functionals, PartFunctionals


@dataclass(frozen=True)
class PartEntry:
    """The sizes of `PartFunctionals`: n, r and p in its arrays' shapes."""

    degree: int
    copies: tuple[int, ...]
    dofs: int
    components: int
    points: int
    has_weights: bool

    @property
    def dof_count(self) -> int:
        return self.dofs * (max(self.copies) + 1)


@dataclass(frozen=True)
class FunctionalsEntry:
    """`Functionals` without their arrays. `picks` is the shape of that array."""

    parts: tuple[PartEntry, ...]
    picks: tuple[int, ...]
    is_exact: bool


def functionals_entry(functionals: Functionals) -> FunctionalsEntry:
    """The entry of some `functionals`."""
    parts = []
    for part in functionals.parts:
        rows, components, points = part.weights.shape
        dofs = part.on_facets.shape[1]
        parts.append(PartEntry(part.degree, part.copies, dofs, components, points, rows > 0))
    return FunctionalsEntry(tuple(parts), functionals.picks.shape, functionals.is_exact)


def read_functionals_entry(saved: Json) -> FunctionalsEntry:
    """The "functionals" of a map in a manifest."""
    parts = []
    for part in saved["parts"]:
        entry = PartEntry(
            degree=read_count(part["degree"], 0, 4 * MAX_DEGREE),
            copies=tuple(map(read_count, part["copies"])),
            dofs=read_count(part["dofs"], 1),
            components=read_count(part["components"], 1),
            points=read_count(part["points"], 1),
            has_weights=read_flag(part["has_weights"]),
        )
        expect(entry.has_weights or entry.dofs == entry.points, "a DOF has no point")
        parts.append(entry)
    rows, columns = map(read_count, saved["picks"])
    return FunctionalsEntry(tuple(parts), (rows, columns), read_flag(saved["is_exact"]))


def functionals_layout(entry: FunctionalsEntry, shape: Shape, block_size: int) -> Layout:
    """Their arrays, in a map with this `block_size` on cells of this `shape`."""
    row_count = sum(part.dof_count for part in entry.parts) // block_size
    layout = {"picks": ArraySpec("<i4", entry.picks, row_count)}
    for number, part in enumerate(entry.parts):
        weights = (part.dofs if part.has_weights else 0, part.components, part.points)
        layout[f"dof_points{number}"] = ArraySpec("<f8", (part.points, shape.dim))
        layout[f"dof_weights{number}"] = ArraySpec("<f8", weights)
        layout[f"on_facets{number}"] = ArraySpec("<i1", (shape.facet_count, part.dofs), 2)
    return layout


def functionals_to_arrays(functionals: Functionals) -> dict[str, Array]:
    """The arrays that `functionals_layout` lists."""
    arrays = {"picks": functionals.picks}
    for number, part in enumerate(functionals.parts):
        arrays[f"dof_points{number}"] = part.points
        arrays[f"dof_weights{number}"] = part.weights
        arrays[f"on_facets{number}"] = part.on_facets
    return arrays


def functionals_from_arrays(arrays: Mapping[str, Array], entry: FunctionalsEntry) -> Functionals:
    """Those in `arrays` that have been checked against `functionals_layout`."""
    parts = []
    for number, part in enumerate(entry.parts):
        own = [arrays[f"{name}{number}"] for name in ("dof_points", "dof_weights", "on_facets")]
        parts.append(PartFunctionals(part.degree, part.copies, *own))
    return Functionals(tuple(parts), arrays["picks"], entry.is_exact)
