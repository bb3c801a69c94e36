"""Reading one function or expression as a field, time after time."""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, warn
from dolfinx_mlp.mesh.cells import Cells, check_finite
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.descriptions import describe_element
from dolfinx_mlp.read.dofs import DofLayout, build_dof_map, dof_layout
from dolfinx_mlp.read.elements import is_plain, part_sizes, space_name
from dolfinx_mlp.read.fit import Fit, measure_fit, plan_fit
from dolfinx_mlp.read.map_check import map_misfit, sample_of_cells
from dolfinx_mlp.read.mesh_expression import (
    MeshExpression,
    describe,
    differ_in_numbers_alone,
    owners_values,
)
from dolfinx_mlp.read.meshes import Home
from dolfinx_mlp.read.recent import RecentReadings, mesh_identity
from dolfinx_mlp.read.sampler import Sampler
from dolfinx_mlp.shapes.mapping import Mapping
from dolfinx_mlp.shapes.ordering import Ordering, symmetry_positions
from dolfinx_mlp.tables import Field, Tables
from dolfinx_mlp.tables.fields import EXPRESSION, Part


class Site(NamedTuple):
    """The cells that fields are read on, as DOLFINx gave them and as the hidden layers hold them.

    Attributes:
        symmetries: `(cells,)`, as in `ElementBasis`.
        first_cell: Where they start among the cells of all pieces.
    """

    team: Team
    given: Cells
    tables: Tables
    symmetries: Array
    first_cell: int


class Approximation(NamedTuple):
    """The `degree` that the user gave for a field. Unless `is_forced`, it spares polynomials."""

    degree: int
    is_forced: bool


@dataclass(frozen=True)
class Reading:
    """All that reading the same function again can use again.

    Attributes:
        blank: The field without its values. It has a `dof_map` if its DOFs give those.
        sampler: Unless the DOFs alone give the values and their error.
        divisors: `(cells, M, m)`, the powers of q that make numerators of the samples, if any.
    """

    function: MeshExpression
    fit: Fit
    blank: Field
    layout: DofLayout | None
    sampler: Sampler | None = None
    divisors: Array | None = None

    @property
    def meshes(self) -> list[Mesh]:
        return [self.function.mesh]


_recent: RecentReadings[Reading] = RecentReadings()


class FieldReader:
    """Reads `u` and its like. It keeps no DOLFINx object: see `read.recent`.

    Attributes:
        site: Where it reads, once the hidden layers are built.
    """

    site: Site

    def __init__(
        self, name: str, u: Expr, home: Home, mapping: Mapping, approximation: Approximation | None
    ) -> None:
        self.name = name
        self.home = home
        self._mapping = mapping
        self._approximation = approximation
        function = self.describe(u)
        self.degree = function.degree
        self.value_shape = function.value_shape
        self.powers = function.powers
        self._element = function.space and function.space.ufl_element()

        # With another exponent, it may one day need the degree that the user gave.
        self.layer_degree = self.degree
        if approximation and function.has_exponents:
            self.layer_degree = max(self.degree, approximation.degree)

    def describe(self, u: Expr, highest_degree: int | None = None) -> MeshExpression:
        """`u` as this reader takes it, for layers of `highest_degree`. It is not collective."""
        approximation = self._approximation
        if approximation is None:
            return describe(u, self.home, self._mapping)
        function = describe(
            u, self.home, self._mapping, approximation.degree, approximation.is_forced
        )
        if highest_degree is None or (
            function.degree <= highest_degree and function.powers == self.powers
        ):
            return function
        return describe(u, self.home, self._mapping, approximation.degree)

    def misfit(self, function: MeshExpression, highest_degree: int) -> str:
        """Why `function` cannot be read on this rank, and the way out; or nothing."""
        element = function.space and function.space.ufl_element()
        if mesh_identity(function.mesh) != self.home.mesh:
            fault = "it lives on another mesh"
        elif self._element is None and element is not None:
            return (
                "it is a Function, and the network was converted from an expression. Pass that "
                "expression again: it reads the present values of its Functions"
            )
        elif element is None and self._element is not None:
            fault = "it is an expression, and the network was converted from a Function"
        elif element != self._element:
            fault = f"it is in another function space, of {element} and not {self._element}"
        elif function.value_shape != self.value_shape or function.degree > highest_degree:
            fault = (
                f"it has degree {function.degree} and shape {function.value_shape}, and the "
                f"network degree {highest_degree} and shape {self.value_shape}"
            )
        elif function.powers != self.powers:
            fault = "it has other derivatives or Piola maps, which on these cells matter"
        else:
            return ""
        return f"{fault}. Call convert(u)"

    def prepare(self, u: Expr) -> Reading:
        """The way to read `u`, which is the last one wherever that still serves. Collective."""
        site = self.site
        last = _recent.get(self.home.mesh, self)
        if not site.team.any(last is None or not _serves(last, u)):
            assert last is not None
            return last

        highest_degree = site.tables.description.degree
        with site.team.together():
            function = self.describe(u, highest_degree)
            fault = self.misfit(function, highest_degree)
            if fault:
                what = f"Field {self.name!r}" if self.name else "u"
                raise InputError(f"{what} does not fit this network: {fault}.")
            if last and differ_in_numbers_alone(function.expression, last.function.expression):
                warn(
                    "This expression differs from the last only in a Python number, and each such "
                    "number is compiled anew. Hold it in a fem.Constant, and set its value."
                )
        reading = self._plan(function, last, site)
        _recent.keep(self.home.mesh, self, reading)
        return reading

    def _plan(self, function: MeshExpression, last: Reading | None, site: Site) -> Reading:
        team = site.team
        description = site.tables.description
        shape = description.shape
        degree = max(self.degree, function.degree) if function.is_exact else function.degree
        layer_degree = description.degree if description.rule.has_face_values else degree
        fit = plan_fit(shape, degree, function, layer_degree)
        layout = function.space and dof_layout(function.space)

        if not team.any(last is None or not _is_alike(last, function, fit, layout)):
            assert last is not None
            if last.sampler is None or function.expression is last.function.expression:
                return replace(last, function=function, layout=layout)
            blank = last.blank
        else:
            blank = self._blank_field(function, fit, layout, site)
        if blank.has_dofs and function.is_exact:
            return Reading(function, fit, blank, layout)

        sampler = Sampler(team, function, function.expression, shape.coordinates(fit.forms))
        divisors = None
        if function.powers and site.given.nodes is not None:
            maps = Maps(shape, site.given.geometry_degree, site.given.nodes)
            divisors = maps.divisors(fit.forms, function.powers)
        return Reading(function, fit, blank, layout, sampler, divisors)

    def _blank_field(
        self, function: MeshExpression, fit: Fit, layout: DofLayout | None, site: Site
    ) -> Field:
        sizes = part_sizes(function.expression) if layout else [prod(self.value_shape)]
        field = Field(
            name=self.name,
            value_shape=self.value_shape,
            degree=fit.degree,
            is_complex=function.dtype.kind == "c",
            parts=tuple(Part(size) for size in sizes),
            powers=function.powers,
            space=space_name(layout.element) if layout else EXPRESSION,
        )
        if layout is None:
            return field
        field = replace(field, element=describe_element(layout.element, function.mesh.ufl_domain()))
        dof_map = build_dof_map(function, layout, fit, site.tables.description, site.symmetries)
        mapped = replace(field, dof_map=dof_map, has_dofs=True)
        # Such an element is one table of Basix's, and checking it would need a C compiler.
        if is_plain(layout.element):
            return mapped
        cells = sample_of_cells(mapped, site.tables)
        misfit = map_misfit(site.team, function, fit, mapped, site.tables, site.symmetries, cells)
        return field if misfit else mapped

    def read(self, u: Expr, reading: Reading) -> Field:
        """The present values of `u`, for which the `reading` was prepared. Collective."""
        site = self.site
        field = reading.blank
        if reading.sampler is None:
            assert field.dof_map is not None
            with owners_values([u], site.team):
                vector = u.x.array.reshape(-1, field.dof_map.block_size).copy()
            with site.team.together():
                _check_dofs_finite(site.given, field.dof_map.indices, vector)
            return replace(field, vector=vector)

        with owners_values(reading.function.functions, site.team):
            samples = reading.sampler.sample()
            if field.dof_map is not None:
                field = replace(
                    field, vector=u.x.array.reshape(-1, field.dof_map.block_size).copy()
                )
        with site.team.together():
            check_finite(site.given, samples)
        values = reading.fit.values(samples)
        if not reading.function.is_exact:
            parts = measure_fit(site.team, reading.fit, samples, values, field.parts)
            field = replace(field, parts=parts)
        if field.has_dofs:
            return field
        if reading.divisors is not None:
            values *= reading.divisors
        positions = symmetry_positions(site.given.shape, field.degree)
        return replace(field, table=Ordering(site.symmetries, positions).apply(values))

    def check_map(self, u: Expr) -> float | None:
        """How far the map for `u` misses in any cell; None if it has none. Collective."""
        site = self.site
        highest_degree = site.tables.description.degree
        function = self.describe(u, highest_degree)
        if site.team.any(function.space is None or self.misfit(function, highest_degree)):
            return None
        reading = self.prepare(u)
        if not reading.blank.has_dofs:
            return None
        cells = np.arange(len(site.tables.cells), dtype=np.int32)
        return map_misfit(
            site.team, function, reading.fit, reading.blank, site.tables, site.symmetries, cells
        )


def _serves(reading: Reading, u: Expr) -> bool:
    """Whether `u` can be read as the last one was, with no look at what it is made of."""
    function = reading.function
    if reading.sampler is not None:
        return u is function.expression and not function.has_exponents
    return (
        isinstance(u, dolfinx.fem.Function)
        and u.function_space is function.space
        and u.x.array.dtype == function.dtype
    )


def _is_alike(
    reading: Reading, function: MeshExpression, fit: Fit, layout: DofLayout | None
) -> bool:
    """Whether a new function has the form and the map of the last. Each `w.sub(i)` is new."""
    last = reading.function
    if last.is_exact != function.is_exact:
        return False
    if last.dtype != function.dtype or last.degree != function.degree:
        return False
    if layout is None or reading.layout is None:
        return reading.fit.degree == fit.degree
    return layout.equals(reading.layout)


def _check_dofs_finite(given: Cells, indices: Array, vector: Array) -> None:
    """Refuse a `vector` whose entries in some cell are not finite. Others may be another part's."""
    flat = vector.reshape(-1)
    # No pass over the numbers is quicker than this. It may overflow, but it misses nothing.
    with np.errstate(all="ignore"):
        if np.isfinite(np.vdot(flat, flat)):
            return
    check_finite(given, vector.take(indices, axis=0))
