"""A network against DOLFINx, on every subsimplex of every cell."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.conforming import conform
from dolfinx_mlp.construct.constructions import CONSTRUCTIONS
from dolfinx_mlp.construct.local_mesh import LocalMesh, prepare_mesh
from dolfinx_mlp.construct.regions import vertices_of
from dolfinx_mlp.errors import InputError, InputTypeError, SizeError
from dolfinx_mlp.kernels.groups import as_keys, group_max, group_sum, hash_rows
from dolfinx_mlp.mesh.faces import lattice_names
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.read.degree import NotPolynomialError
from dolfinx_mlp.read.dofs import dof_layout
from dolfinx_mlp.read.fields import FieldsReader
from dolfinx_mlp.read.fit import quadrature_of
from dolfinx_mlp.read.geometry import owned_cells
from dolfinx_mlp.read.mesh_expression import (
    MeshExpression,
    describe,
    mesh_of,
    owners_values,
    twin_of,
)
from dolfinx_mlp.read.rounding import term_sizes
from dolfinx_mlp.read.sampler import Sampler
from dolfinx_mlp.report import Comparison, Report
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables.factored import dof_misfit
from dolfinx_mlp.tolerances import (
    DEAD_ZONE_ULPS,
    SENSITIVITY,
    STATED_ERRORS,
    TERM_ROUNDINGS,
    VERIFIED,
)

# Multiplying out costs points times neurons; past this product, a sample of the points is taken.
LAYER_WORK = 3e7
FEWEST_LAYER_POINTS = 8
# In sevenths, a point of an edge has the weights 3 and 4, and one of a triangle 1, 2 and 4.
FACE_LATTICE = 7
KINDS = ("vertices", "edges", "facets")


def compare(net: Network | PartitionedNetwork, u: Any) -> Report:
    """See `dolfinx_mlp.verify`."""
    if isinstance(u, Mapping) and u and isinstance(net, Network | PartitionedNetwork):
        reports = {name: compare(net[name], field) for name, field in u.items()}
        tolerance = max(report.tolerance for report in reports.values())
        rows = [
            replace(row, kind=f"{name} {row.kind}")
            for name in u
            for row in reports[name].comparisons
        ]
        dofs = max((r.dofs for r in reports.values() if r.dofs is not None), default=None)
        return Report(tuple(rows), tolerance, dofs, any(r.shell for r in reports.values()))
    domain = mesh_of(u)
    team = team_of(domain.comm)
    cells, mapping = owned_cells(team, domain)
    mesh, shape = prepare_mesh(team, cells), cells.shape
    with team.together():
        if not isinstance(net, Network | PartitionedNetwork):
            raise InputTypeError(f"net must be a network, not a {type(net).__name__}.")
        try:
            field = describe(u, mapping)
        except NotPolynomialError:
            field = describe(u, mapping, net._tables.description.degree)
        if (net.dim, net.value_shape) != (mesh.dim, field.value_shape):
            raise InputError(
                f"The network has values of shape {net.value_shape} in {net.dim}D, and u has "
                f"{field.value_shape} in {mesh.dim}D. Pass the function that it came from."
            )
    mesh = mesh if _covers_boundary(net) else conform(mesh)
    degree = max(net._tables.description.degree, field.degree)
    on_faces = [_points_on_faces(shape, j) for j in range(shape.dim)]
    by_dim = [indices / FACE_LATTICE for indices in on_faces]
    by_dim.append(0.9 * shape.lattice(degree) + 0.1 * shape.lattice(0))
    if rule := quadrature_of(shape, field):
        on_faces, by_dim = [], [rule[0]]
    ulps = mesh.zones[:, None] / DEAD_ZONE_ULPS
    resolution = float(team.allreduce((ulps / np.abs(mesh.facets.heights)).max(initial=0), "max"))
    precision, growth = np.finfo(field.dtype), max(1, degree / 3) ** 2
    tolerance = VERIFIED[precision.dtype.itemsize] + SENSITIVITY * resolution * growth
    with owners_values(field):
        u = field.expression
        terms = samples = Sampler(team, field, u, shape.coordinates(np.vstack(by_dim))).sample()
        if field.is_exact and not field.space:
            terms = Sampler(team, field, term_sizes(u), shape.coordinates(by_dim[-1])).sample()
    largest = [np.abs(array[np.isfinite(array)]).max(initial=0) for array in (samples, terms)]
    value, term = team.allreduce(largest, "max").tolist()
    scale = max(value, TERM_ROUNDINGS * growth * float(precision.eps) * term / tolerance) or 1.0
    expected = np.split(
        samples, np.cumsum([len(forms) for forms in by_dim[:-1]], dtype=int), axis=1
    )
    comparisons = [
        _compare_on(net, mesh, KINDS[j] if j < len(on_faces) else "cells", *pair, scale)
        for j, pair in enumerate(zip(by_dim, expected, strict=True))
    ]
    has_shell = net.has_layers and net.dim > 1 and net._tables.description.rule.has_shell
    # The stated error was found at other points than these, and is no bound.
    tolerance += STATED_ERRORS * net.error
    return Report(tuple(comparisons), tolerance, _dof_error(net, mesh, field), has_shell)


def _covers_boundary(net: Network | PartitionedNetwork) -> bool:
    return net.construction not in CONSTRUCTIONS or CONSTRUCTIONS[net.construction].covers_boundary


def _dof_error(
    net: Network | PartitionedNetwork, mesh: LocalMesh, field: MeshExpression
) -> float | None:
    """A stored map must give the network's values, and a live one those of any vector."""
    team, tables, conversion = mesh.team, net._tables, net._origin.conversion
    if tables.dofs is not None:
        return float(team.allreduce(dof_misfit(tables, tables.dofs), "max"))
    if conversion is None or net._origin.select(net._steps)[1] or len(net.names) > 1:
        return None
    (own,), reader = net._origin.live_dofs(tables), conversion.reader
    reader = reader.readers[net.names[0]] if isinstance(reader, FieldsReader) else reader
    if own is None or team.any(not field.space or reader.misfit(reader.describe(field.expression))):
        return None
    try:
        with team.together():
            dofs = own.on_cells()
    except SizeError:
        return None

    def noise(numbers: Array) -> Array:
        hashes = hash_rows(numbers.reshape(-1, 1), 0).reshape(numbers.shape)
        return (hashes >> np.uint64(44)) / 2.0**19 - 1  # few enough digits for float32

    function = twin_of(field.expression)
    function.x.array[:] = noise(dof_layout(field.space).global_dofs(len(function.x.array)))
    points = mesh.shape.coordinates(own.fit.forms)
    samples = Sampler(team, reader.describe(function), function, points).sample()
    values, _ = reader.from_samples(samples, own.fit, own.ordering)
    misfit = dof_misfit(replace(tables, values=values), replace(dofs, values=noise(dofs.indices)))
    return float(team.allreduce(misfit, "max"))


def _points_on_faces(shape: Shape, face_dim: int) -> Array:
    """Indices `(p, F)` in the lattice FACE_LATTICE, which are the same points from every cell."""
    indices = shape.exponents(FACE_LATTICE)
    chosen = shape.face_dims(indices > 0) == face_dim
    for factor in range(len(shape.factors)):  # no two of its weights are equal, unless zero
        weights = np.sort(indices[:, shape.factor_of == factor], axis=1)
        is_plain = (np.diff(weights) > 0) | (weights[:, 1:] == 0)
        chosen &= is_plain.all(axis=1) & np.isin(weights[:, -1], (4, FACE_LATTICE))
    return indices[chosen]


def _compare_on(
    net: Network | PartitionedNetwork,
    mesh: LocalMesh,
    kind: str,
    forms: Array,
    expected: Array,
    scale: float,
) -> Comparison:
    team, shape, given, rule = mesh.team, mesh.shape, mesh.given, net._tables.description.rule
    on_skeleton, weights = kind != "cells", nodal_basis(shape, 1, forms)
    cells = np.take_along_axis(mesh.cells, np.argsort(mesh.order, axis=1), axis=1)
    if given.nodes is None:
        x = weights @ mesh.points[cells]
    else:
        x = Maps(shape, given.geometry_degree, given.nodes[..., : mesh.dim]).positions(forms)
    x, expected = x.reshape(-1, mesh.dim), expected.reshape(-1, expected.shape[2])
    indices = np.round(FACE_LATTICE * forms).astype(int)
    names = lattice_names(shape, mesh.points, cells, indices).reshape(-1, 1) if on_skeleton else x
    same = Rendezvous(team, names)
    x, names = x[same.first], names[same.first]
    # A straightened network has moved its boundary.
    outside = "nearest" if net.error and net.has_layers and mesh.maps else np.nan
    routed = net(x, outside).reshape(len(x), expected.shape[1])

    if on_skeleton and rule.is_mean:
        sums = same.reduce(np.column_stack([expected, np.ones(len(expected))]), group_sum)
        expected = sums[:, :-1] / sums[:, -1:]
    elif on_skeleton and (rule.is_given or rule.is_zero):
        expected = routed[same.labels] if rule.is_given else np.zeros_like(expected)

    def errors(found: Array) -> Array:
        """At each point, the least error over the cells that hold it."""
        distances = np.abs(found[same.labels] - expected).max(axis=1, keepdims=True)
        distances[np.isnan(distances)] = np.inf
        return -same.merge(group_max(same.labels, same.count, -distances), group_max)[:, 0] / scale

    width = net.widths[1] if net.has_layers else 1
    stride = same.total // max(FEWEST_LAYER_POINTS, int(LAYER_WORK / width)) + 1
    sampled = hash_rows(as_keys(names), 0) % np.uint64(stride) == 0
    sampled &= net.has_layers and not mesh.maps
    if on_skeleton and not _covers_boundary(net):
        inner = ~vertices_of(mesh, mesh.boundary)[cells]
        sampled &= (inner @ (weights > 0).T).ravel()[same.first]
    multiplied = routed.copy()
    if net.has_layers:
        multiplied[sampled] = _forward(net, x[sampled]).reshape(-1, routed.shape[1])
    worst = [errors(routed).max(initial=0), errors(multiplied)[sampled].max(initial=0)]
    routed_error, layers_error = team.allreduce(worst, "max").tolist()
    return Comparison(
        kind=kind,
        points=same.total,
        routed=None if on_skeleton and rule.is_given else routed_error,
        layer_points=team.total(np.count_nonzero(sampled & same.leads)),
        layers=layers_error,
    )


def _forward(net: Network | PartitionedNetwork, x: Array) -> Array:
    """The whole network multiplied out at this rank's few points."""
    if isinstance(net, Network):
        return net.forward(x)
    team = net._team
    samples, start = np.concatenate(team.gather(x, None)), team.offset(len(x))
    with team.together():
        shares = net.local.forward(samples)
    return team.allreduce(shares, "sum")[start : start + len(x)]
