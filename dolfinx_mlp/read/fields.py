"""Reading one function or expression as a field, time after time."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx.fem import FunctionSpace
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
from dolfinx_mlp.read.forms import FieldForm
from dolfinx_mlp.read.map_check import map_misfit, sample_of_cells
from dolfinx_mlp.read.mesh_expression import (
    MeshExpression,
    differ_in_numbers_alone,
    owners_values,
)
from dolfinx_mlp.read.meshes import RecentReadings
from dolfinx_mlp.read.sampler import Sampler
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
    """Reads functions of one `form` at a `site`. It keeps no DOLFINx object: see `read.meshes`."""

    def __init__(self, form: FieldForm, site: Site) -> None:
        self.form = form
        self.site = site
        self._last_space: Callable[[], FunctionSpace | None] = lambda: None

    @property
    def spaces(self) -> list[FunctionSpace]:
        """That of the function which was last read, if it is still there."""
        space = self._last_space()
        return [] if space is None else [space]

    def prepare(self, u: Expr) -> Reading:
        """The way to read `u`, which is the last one wherever that still serves. Collective."""
        site = self.site
        last = _recent.get(self.form.home.mesh, self)
        if site.team.all(last is not None and _serves(last, u)):
            assert last is not None
            return last

        highest_degree = site.tables.description.degree
        with site.team.together():
            function = self.form.describe(u, highest_degree)
            fault = self.form.misfit(function, highest_degree)
            if fault:
                what = f"Field {self.form.name!r}" if self.form.name else "u"
                raise InputError(f"{what} does not fit this network: {fault}.")
            if last and differ_in_numbers_alone(function.expression, last.function.expression):
                warn(
                    "This expression differs from the last only in a Python number, and each such "
                    "number is compiled anew. Hold it in a fem.Constant, and set its value."
                )
        reading = self._plan(function, last, site)
        _recent.keep(self.form.home.mesh, self, reading)
        if function.space is not None:
            self._last_space = weakref.ref(function.space)
        return reading

    def _plan(self, function: MeshExpression, last: Reading | None, site: Site) -> Reading:
        team = site.team
        description = site.tables.description
        shape = description.shape
        degree = max(self.form.degree, function.degree) if function.is_exact else function.degree
        layer_degree = description.degree if description.rule.has_face_values else degree
        fit = plan_fit(shape, degree, function, layer_degree)
        layout = function.space and dof_layout(function.space)

        is_reusable = last is not None and _is_alike(last, function, fit, layout)
        if team.all(is_reusable):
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
        sizes = part_sizes(function.expression) if layout else [prod(self.form.value_shape)]
        field = Field(
            name=self.form.name,
            value_shape=self.form.value_shape,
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
        function = self.form.describe(u, highest_degree)
        if site.team.any(function.space is None or self.form.misfit(function, highest_degree)):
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
