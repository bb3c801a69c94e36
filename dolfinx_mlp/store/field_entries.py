"""What a manifest says of each field and its element: all but their arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from math import prod
from typing import Any

from dolfinx_mlp.arrays import Json
from dolfinx_mlp.shapes.element import MIXED, Element
from dolfinx_mlp.shapes.piola import IDENTITY, PIOLA_MAPS
from dolfinx_mlp.store.checks import expect, read_count, read_flag, read_real, read_text
from dolfinx_mlp.store.functional_arrays import (
    FunctionalsEntry,
    functionals_entry,
    read_functionals_entry,
)
from dolfinx_mlp.tables import Description, Field
from dolfinx_mlp.tables.dofs import CellMatrices, DofMap
from dolfinx_mlp.tables.element_basis import ElementBasis, component_count
from dolfinx_mlp.tables.fields import FieldFacts, Part

MAX_VALUE_SIZE = 2**24
MAX_VALUE_AXES = 16


@dataclass(frozen=True)
class ElementPartEntry:
    """The sizes of an `ElementPart`: n, r and c in its arrays' shapes."""

    dofs: int
    components: int
    terms: int
    piola: str
    copies: tuple[int, ...]


@dataclass(frozen=True)
class ElementEntry:
    """The sizes of an `ElementBasis`, whose tables are at this many `points`."""

    parts: tuple[ElementPartEntry, ...]
    gdim: int
    points: int
    has_fit: bool


@dataclass(frozen=True)
class MapEntry:
    """The sizes of a `DofMap`. Its basis is the `element`, or matrices, or none."""

    rows: int
    cell_rows: int
    block_size: int
    is_complex: bool
    has_vector: bool
    has_matrices: bool
    element: ElementEntry | None
    functionals: FunctionalsEntry | None = None


@dataclass(frozen=True, kw_only=True)
class FieldEntry(FieldFacts):
    """A `Field` with the sizes of its arrays in their place."""

    has_table: bool
    map: MapEntry | None


def facts_of(field: FieldFacts, kind: type = FieldFacts) -> Json:
    """The attributes of a `field` that the dataclass `kind` has, to make another from them."""
    return {each.name: getattr(field, each.name) for each in fields(kind)}


def read_facts(saved: Json, kind: type = FieldFacts) -> Json:
    """`facts_of` for a field in a manifest."""
    value_shape = read_value_shape(saved["value_shape"])
    readers: dict[str, Callable[[Any], object]] = {
        "name": read_text,
        "value_shape": lambda _: value_shape,
        "degree": read_count,
        "is_complex": read_flag,
        "parts": lambda parts: read_parts(parts, prod(value_shape)),
        "powers": lambda powers: tuple(map(read_count, powers)),
        "space": read_text,
        "element": lambda element: None if element is None else read_element(element),
        "has_dofs": read_flag,
    }
    # Format 3 has no element.
    complete = {"element": None} | saved
    return {each.name: readers[each.name](complete[each.name]) for each in fields(kind)}


def entry_of(field: Field) -> FieldEntry:
    """The entry of a field that has no formula."""
    map_entry = None
    if field.dof_map is not None:
        map_entry = _map_entry(field.dof_map, field.vector is not None)
    return FieldEntry(**facts_of(field), has_table=field.table is not None, map=map_entry)


def _map_entry(dof_map: DofMap, has_vector: bool) -> MapEntry:
    basis = dof_map.basis
    element = None
    if isinstance(basis, ElementBasis):
        parts = []
        for part in basis.parts:
            dofs, _, components = part.table.shape
            terms = part.transformations.columns.shape[1]
            parts.append(ElementPartEntry(dofs, components, terms, part.piola, part.copies))
        point_count = basis.parts[0].table.shape[1]
        element = ElementEntry(tuple(parts), basis.gdim, point_count, basis.fit.size > 0)
    return MapEntry(
        rows=dof_map.total_rows,
        cell_rows=dof_map.indices.shape[1],
        block_size=dof_map.block_size,
        is_complex=dof_map.is_complex,
        has_vector=has_vector,
        has_matrices=isinstance(basis, CellMatrices),
        element=element,
        functionals=None if dof_map.functionals is None else functionals_entry(dof_map.functionals),
    )


def read_parts(saved: Iterable[Sequence[object]], value_size: int) -> tuple[Part, ...]:
    """The parts of a field with `value_size` components, from JSON."""
    parts = []
    for size, error, overshoot in saved:
        part = Part(read_count(size, 1), read_real(error))
        expect(part.error >= 0, "an error is negative")
        parts.append(part if overshoot is None else part._replace(overshoot=read_real(overshoot)))
    expect(sum(part.size for part in parts) == value_size, "a field's parts do not add up")
    return tuple(parts)


def read_field_entry(saved: Json, description: Description) -> FieldEntry:
    """One of the "fields" of a manifest."""
    map_entry = None if saved["map"] is None else _read_map(saved["map"])
    entry = FieldEntry(**read_facts(saved), has_table=read_flag(saved["has_table"]), map=map_entry)
    check_field_entry(entry, description)
    return entry


def _read_map(saved: Json) -> MapEntry:
    functionals = saved.get("functionals")
    return MapEntry(
        rows=read_count(saved["rows"]),
        cell_rows=read_count(saved["cell_rows"], 1),
        block_size=read_count(saved["block_size"], 1),
        is_complex=read_flag(saved["is_complex"]),
        has_vector=read_flag(saved["has_vector"]),
        has_matrices=read_flag(saved["has_matrices"]),
        element=None if saved["element"] is None else _read_basis(saved["element"]),
        functionals=None if functionals is None else read_functionals_entry(functionals),
    )


def _read_basis(saved: Json) -> ElementEntry:
    parts = []
    for part in saved["parts"]:
        entry = ElementPartEntry(
            dofs=read_count(part["dofs"], 1),
            components=read_count(part["components"], 1),
            terms=read_count(part["terms"]),
            piola=read_text(part["piola"]),
            copies=tuple(map(read_count, part["copies"])),
        )
        parts.append(entry)
    gdim = read_count(saved["gdim"], 1, 3)
    point_count = read_count(saved["points"], 1)
    return ElementEntry(tuple(parts), gdim, point_count, read_flag(saved["has_fit"]))


def check_field_entry(entry: FieldEntry, description: Description) -> None:
    """Refuse an entry whose sizes do not fit each other, or the hidden layers."""
    expect(entry.degree <= description.degree, "a field has a higher degree than the layers")
    if description.rule.has_face_values:
        is_whole = entry.has_table and entry.degree == description.degree
        expect(is_whole, "a field lacks the values of its faces")
    if entry.element is not None:
        expect(entry.element.value_shape == entry.value_shape, "an element has another shape")
    if entry.powers:
        powers_fit = len(entry.powers) == entry.value_size and not description.has_layers
        expect(powers_fit, "the powers are invalid")

    dof_map = entry.map
    if dof_map is None:
        expect(entry.has_table and not entry.has_dofs, "a field has no values")
        return
    expect(entry.has_table or entry.is_complex == dof_map.is_complex, "a field's types differ")
    lattice_size = description.shape.lattice_size(entry.degree)
    cell_dofs = dof_map.cell_rows * dof_map.block_size
    if dof_map.functionals is not None:
        _check_functionals(entry, dof_map, dof_map.functionals, lattice_size)
    element = dof_map.element
    if element is None:
        is_lattice = cell_dofs == lattice_size * entry.value_size
        expect(dof_map.has_matrices or is_lattice, "a field's DOFs do not fit its lattice")
        return

    dof_count = 0
    value_size = 0
    for part in element.parts:
        if part.piola != IDENTITY:
            reference_size = description.shape.dim ** PIOLA_MAPS[part.piola].rank
            expect(part.components == reference_size, "an element does not fit its Piola map")
        dof_count += part.dofs * (max(part.copies) + 1)
        value_size += len(part.copies) * component_count(part.piola, part.components, element.gdim)
    expect(
        (dof_count, value_size) == (cell_dofs, entry.value_size)
        and (element.has_fit or element.points == lattice_size)
        and element.gdim >= description.dim
        and not dof_map.has_matrices,
        "an element does not fit its field",
    )


def _check_functionals(
    entry: FieldEntry, dof_map: MapEntry, functionals: FunctionalsEntry, lattice_size: int
) -> None:
    if dof_map.element is None:
        fits = functionals.picks[0] == lattice_size and prod(functionals.picks) == dof_map.cell_rows
    else:
        sizes = [(part.dofs, part.copies) for part in dof_map.element.parts]
        fits = sizes == [(part.dofs, part.copies) for part in functionals.parts]
    leaf_count = 0 if entry.element is None else len(list(entry.element.leaves()))
    expect(fits and len(functionals.parts) == leaf_count, "the functionals do not fit their field")


def read_value_shape(lengths: Iterable[object]) -> tuple[int, ...]:
    """A shape from JSON."""
    shape = tuple(read_count(length, 1) for length in lengths)
    is_small = len(shape) <= MAX_VALUE_AXES and prod(shape) <= MAX_VALUE_SIZE
    expect(is_small, "the value shape is too large")
    return shape


def read_element(saved: Json) -> Element:
    """An element from JSON."""
    element = Element(
        family=read_text(saved["family"]),
        value_shape=read_value_shape(saved["value_shape"]),
        degree=read_count(saved["degree"]),
        lagrange_variant=read_text(saved["lagrange_variant"]),
        dpc_variant=read_text(saved["dpc_variant"]),
        is_discontinuous=read_flag(saved["is_discontinuous"]),
        block_shape=read_value_shape(saved["block_shape"]),
        is_symmetric=read_flag(saved["is_symmetric"]),
        dof_ordering=tuple(map(read_count, saved["dof_ordering"])),
        points=tuple(tuple(map(read_real, point)) for point in saved["points"]),
        weights=tuple(map(read_real, saved["weights"])),
        sub_elements=tuple(map(read_element, saved["sub_elements"])),
    )
    expect(len(element.points) == len(element.weights), "a quadrature rule is invalid")
    sizes = [prod(sub_element.value_shape) for sub_element in element.sub_elements]
    is_sum = sum(sizes) == prod(element.value_shape)
    expect(is_sum if element.family == MIXED else not sizes, "an element's parts do not add up")
    return element
