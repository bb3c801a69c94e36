"""A network against DOLFINx, on every subsimplex of every cell."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.check.points import (
    AnyNetwork,
    PointSet,
    compare_at,
    covers_boundary,
    look_for_lost_points,
    point_sets,
)
from dolfinx_mlp.construct.hidden_layers import conform
from dolfinx_mlp.construct.local_mesh import LocalMesh, prepare_mesh
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.view import View
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import EntityMaps
from dolfinx_mlp.read.elements import part_sizes
from dolfinx_mlp.read.fit import quadrature_of
from dolfinx_mlp.read.geometry import cells_of_pieces
from dolfinx_mlp.read.mesh_expression import MeshExpression, describe, owners_values
from dolfinx_mlp.read.meshes import Home, find_home, mesh_identity, mesh_of, meshes_in
from dolfinx_mlp.read.pieces import Expr, PiecesReader, as_pieces
from dolfinx_mlp.read.rounding import term_sizes
from dolfinx_mlp.read.sampler import Sampler
from dolfinx_mlp.read.survey import Functions
from dolfinx_mlp.report import Report
from dolfinx_mlp.tables.fields import Part, part_maxima, spans
from dolfinx_mlp.tables.misfit import table_misfit
from dolfinx_mlp.tolerances import (
    DEAD_ZONE_ULPS,
    SENSITIVITY,
    STATED_ERRORS,
    TERM_ROUNDINGS,
    VERIFIED,
)


class Reference(NamedTuple):
    """DOLFINx's values, and how near a network must come to them.

    Attributes:
        values: `(cells, p, m)` for each set of points.
        scales: `(m,)`, what each component's errors are relative to.
        tolerance: The relative error that rounding explains.
    """

    values: list[Array]
    scales: Array
    tolerance: float


def compare(net: AnyNetwork, u: Functions, entity_maps: EntityMaps | None) -> Report:
    """See `dolfinx_mlp.verify`."""
    if isinstance(u, Mapping) and u:
        return _joined({name: compare(net[name], own, entity_maps) for name, own in u.items()})
    view = view_of(net)
    piecewise = view.piecewise
    description = piecewise.description
    pieces = as_pieces(u)
    varying, constant = meshes_in(pieces[0])
    team = team_of((varying + constant)[0].comm)
    homes = [_home(team, view, piece, entity_maps) for piece in pieces]
    cells, _, mapping = cells_of_pieces(team, list(map(mesh_of, pieces, homes)))
    mesh = prepare_mesh(team, cells)

    own_degree = max(field.degree for field in piecewise.fields)
    functions = []
    with team.together():
        for piece, home in zip(pieces, homes, strict=True):
            function = describe(piece, home, mapping, own_degree, is_forced=False)
            if (description.dim, piecewise.value_shape) != (mesh.dim, function.value_shape):
                raise InputError(
                    f"The network has values of shape {piecewise.value_shape} in "
                    f"{description.dim}D, and u has {function.value_shape} in {mesh.dim}D. Pass "
                    "the function that it came from."
                )
            functions.append(function)
    if not covers_boundary(description):
        mesh = conform(mesh)

    degree = max(own_degree, *(function.degree for function in functions))
    rules = [quadrature_of(mesh.shape, function) for function in functions]
    quadrature = next((rule[0] for rule in rules if rule is not None), None)
    sets = point_sets(mesh.shape, degree, quadrature)
    parts = _parts(view, functions[0])
    reference = _reference(mesh, functions, sets, parts, degree)

    # Parts that state different errors are judged apart.
    groups = {"": (slice(None), parts[0].error)}
    if len({part.error for part in parts}) > 1:
        columns = spans([part.size for part in parts])
        groups = {f"part {i} ": (columns[i], part.error) for i, part in enumerate(parts)}
    rows = []
    for label, (own, error) in groups.items():
        # The stated error was found at other points than these, and is no bound.
        tolerance = reference.tolerance + STATED_ERRORS * error
        for points, expected in zip(sets, reference.values, strict=True):
            row = compare_at(net, mesh, points, expected, reference.scales, own)
            rows.append(replace(row, kind=label + row.kind, tolerance=tolerance))

    if mesh.maps is not None and not description.has_layers:
        rows.append(look_for_lost_points(net, mesh))

    largest = reference.tolerance + STATED_ERRORS * max(part.error for part in parts)
    has_shell = description.has_layers and description.dim > 1 and description.rule.has_shell
    return Report(tuple(rows), largest, _dof_misfit(team, view, pieces), has_shell)


def _home(team: Team, view: View, u: Expr, entity_maps: EntityMaps | None) -> Home:
    """The home of `u`. A live network remembers the maps that it was converted with."""
    if entity_maps is None and view.conversion is not None:
        varying, constant = meshes_in(u)
        named = {mesh_identity(mesh) for mesh in varying + constant}
        for forms in view.conversion.reader.survey.forms.values():
            for home in (form.home for form in forms):
                if home.parent_cells and named == {home.mesh, *home.parent_cells}:
                    return home
    return find_home(team, u, entity_maps)


def _joined(reports: Mapping[str, Report]) -> Report:
    rows = []
    for name, report in reports.items():
        rows += [replace(row, kind=f"{name} {row.kind}") for row in report.comparisons]
    misfits = [report.dofs for report in reports.values() if report.dofs is not None]
    return Report(
        comparisons=tuple(rows),
        tolerance=max(report.tolerance for report in reports.values()),
        dofs=max(misfits, default=None),
        shell=any(report.shell for report in reports.values()),
    )


def _parts(view: View, function: MeshExpression) -> tuple[Part, ...]:
    """The parts of a `Function`, or else the network's own, with the errors that it states."""
    parts = view.piecewise.parts
    if function.space is None:
        return parts
    errors = np.repeat([part.error for part in parts], [part.size for part in parts])
    columns = spans(part_sizes(function.expression))
    return tuple(Part(own.stop - own.start, float(errors[own].max())) for own in columns)


def _reference(
    mesh: LocalMesh,
    functions: list[MeshExpression],
    sets: list[PointSet],
    parts: tuple[Part, ...],
    degree: int,
) -> Reference:
    team = mesh.team
    ulps = mesh.zones[:, None] / DEAD_ZONE_ULPS
    resolution = float(team.allreduce((ulps / np.abs(mesh.facets.heights)).max(initial=0), "max"))
    precision = max((np.finfo(each.dtype) for each in functions), key=lambda info: info.eps)
    growth = max(1, degree / 3) ** 2
    tolerance = VERIFIED[precision.dtype.itemsize] + SENSITIVITY * resolution * growth

    coordinates = [mesh.shape.coordinates(points.forms) for points in sets]
    piece_samples = []
    sizes = []
    for function in functions:
        u = function.expression
        with owners_values(function.functions, team):
            samples = Sampler(team, function, u, np.vstack(coordinates)).sample()
            terms = samples
            if function.is_exact and function.space is None:
                terms = Sampler(team, function, term_sizes(u), coordinates[-1]).sample()
        piece_samples.append(samples)
        finite = [np.where(np.isfinite(array), array, 0) for array in (samples, terms)]
        sizes.append([part_maxima(parts, array) for array in finite])
    samples = np.concatenate(piece_samples)

    values, term_size = team.allreduce(np.max(sizes, axis=0), "max")
    rounded = TERM_ROUNDINGS * growth * float(precision.eps) * term_size / tolerance
    scales = np.maximum(values, rounded)
    scales = np.where(scales > 0, scales, 1).repeat([part.size for part in parts])
    by_set = [samples[:, own] for own in spans([len(points.forms) for points in sets])]
    return Reference(by_set, scales, tolerance)


def _dof_misfit(team: Team, view: View, pieces: list[Expr]) -> float | None:
    """A stored map must give the network's values, and a live one those of any vector."""
    piecewise = view.piecewise
    if len(piecewise.fields) > 1 or not piecewise.fields[0].has_dofs:
        return None
    field = piecewise.fields[0]
    if view.conversion is not None and view.steps == view.steps_on_own_cells:
        reader = view.conversion.reader.fields[field.name]
        is_alike = isinstance(reader, PiecesReader) == (len(pieces) > 1)
        if not is_alike:
            return None
        return reader.check_map(pieces if len(pieces) > 1 else pieces[0])
    tables = piecewise.tables
    return float(team.allreduce(table_misfit(field, tables, np.arange(len(tables.cells))), "max"))
