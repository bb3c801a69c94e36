"""A network against DOLFINx, on every subsimplex of every cell."""

from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.constructions import CONSTRUCTIONS
from dolfinx_mlp.construct.local_mesh import LocalMesh, prepare_mesh
from dolfinx_mlp.construct.regions import vertices_of
from dolfinx_mlp.errors import InputError, InputTypeError, SizeError
from dolfinx_mlp.kernels.groups import as_keys, group_max, group_sum, hash_rows
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.read.dofs import dof_layout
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
from dolfinx_mlp.shapes.simplex import lattice
from dolfinx_mlp.tables.factored import dof_misfit
from dolfinx_mlp.tolerances import DEAD_ZONE_ULPS, SENSITIVITY, TERM_ROUNDINGS, VERIFIED

# Multiplying out costs points times neurons; past this product, a sample of the points is taken.
LAYER_WORK = 3e7
FEWEST_LAYER_POINTS = 8


def compare(net: Network | PartitionedNetwork, u: Any) -> Report:
    """See `dolfinx_mlp.verify`."""
    domain = mesh_of(u)
    team = team_of(domain.comm)
    with team.together():
        cells, field = owned_cells(domain), describe(u)
        if not isinstance(net, Network | PartitionedNetwork):
            raise InputTypeError(f"net must be a network, not a {type(net).__name__}.")
        if (net.dim, net.value_shape) != (domain.topology.dim, field.value_shape):
            raise InputError(
                f"The network has values of shape {net.value_shape} in {net.dim}D, and u has "
                f"{field.value_shape} in {domain.topology.dim}D. Pass the function that it came "
                "from."
            )
    mesh = prepare_mesh(team, cells, conforming=not _covers_boundary(net))
    degree = max(net.degree, field.degree)
    by_dim = [_points_on_faces(mesh.dim, j) for j in range(mesh.dim)]
    by_dim.append(0.9 * lattice(mesh.dim, degree) + 0.1 / (mesh.dim + 1))
    ulps = mesh.zones[:, None] / DEAD_ZONE_ULPS
    resolution = float(team.allreduce((ulps / np.abs(mesh.facets.heights)).max(initial=0), "max"))
    precision, growth = np.finfo(field.dtype), max(1, degree / 3) ** 2
    tolerance = VERIFIED[precision.dtype.itemsize] + SENSITIVITY * resolution * growth
    with owners_values(field):
        samples = Sampler(team, field, u, np.concatenate(by_dim)[:, 1:]).sample()
        terms = (
            samples
            if field.space
            else Sampler(team, field, term_sizes(u), by_dim[-1][:, 1:]).sample()
        )
    largest = [np.abs(array[np.isfinite(array)]).max(initial=0) for array in (samples, terms)]
    value, term = team.allreduce(largest, "max").tolist()
    scale = max(value, TERM_ROUNDINGS * growth * float(precision.eps) * term / tolerance) or 1.0
    expected = np.split(samples, np.cumsum([len(points) for points in by_dim[:-1]]), axis=1)
    comparisons = [
        _compare_on(net, mesh, j, by_dim[j], expected[j], scale) for j in range(mesh.dim + 1)
    ]
    has_shell = mesh.dim > 1 and net._tables.description.rule.has_shell
    return Report(tuple(comparisons), tolerance, _dof_error(net, mesh, field), has_shell)


def _covers_boundary(net: Network | PartitionedNetwork) -> bool:
    return net.construction not in CONSTRUCTIONS or CONSTRUCTIONS[net.construction].covers_boundary


def _dof_error(
    net: Network | PartitionedNetwork, mesh: LocalMesh, field: MeshExpression
) -> float | None:
    """A stored map must give the network's values, and a live one those of any vector."""
    team, tables, conversion = mesh.team, net._tables, getattr(net, "_conversion", None)
    if tables.dofs is not None:
        return float(team.allreduce(dof_misfit(tables, tables.dofs), "max"))
    if isinstance(net, Network) or net._derivatives or conversion is None or not conversion.dofs:
        return None
    if team.any(conversion.reader.misfit(field)):
        return None
    try:
        with team.together():
            dofs = conversion.dofs.on_cells()
    except SizeError:
        return None

    def noise(numbers: Array) -> Array:
        hashes = hash_rows(numbers.reshape(-1, 1), 0).reshape(numbers.shape)
        return (hashes >> np.uint64(44)) / 2.0**19 - 1  # few enough digits for float32

    function, nodes = twin_of(field.expression), lattice(mesh.dim, net.degree)[:, 1:]
    function.x.array[:] = noise(dof_layout(field.space).global_dofs(len(function.x.array)))
    samples = Sampler(team, describe(function), function, nodes).sample()
    values = conversion.hidden.ordering.apply(samples)
    misfit = dof_misfit(replace(tables, values=values), replace(dofs, values=noise(dofs.indices)))
    return float(team.allreduce(misfit, "max"))


def _points_on_faces(dim: int, face_dim: int) -> Array:
    """Barycentric points on each face, which are the same points from whichever cell has it."""
    weights = np.zeros(dim + 1)
    weights[: face_dim + 1] = np.sqrt(np.arange(1, face_dim + 2))
    return np.unique(list(permutations(weights / weights.sum())), axis=0)


def _compare_on(
    net: Network | PartitionedNetwork,
    mesh: LocalMesh,
    face_dim: int,
    barycentric: Array,
    expected: Array,
    scale: float,
) -> Comparison:
    team, rule = mesh.team, net._tables.description.rule
    # Summed in the order of the coordinates, a point has the same bits from every cell.
    weights = barycentric[:, mesh.order].transpose(1, 2, 0)
    x = np.add.reduce(weights[..., None] * mesh.points[mesh.cells][:, :, None], axis=1)
    x, expected = x.reshape(-1, mesh.dim), expected.reshape(-1, expected.shape[2])
    same = Rendezvous(team, x)
    x = x[same.first]
    routed = net(x).reshape(len(x), expected.shape[1])

    on_skeleton = face_dim < mesh.dim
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

    stride = same.total // max(FEWEST_LAYER_POINTS, int(LAYER_WORK / net.widths[1])) + 1
    sampled = hash_rows(as_keys(x), 0) % np.uint64(stride) == 0
    if on_skeleton and not _covers_boundary(net):
        inner = ~vertices_of(mesh, mesh.boundary)[mesh.cells]
        sampled &= ((weights > 0) & inner[..., None]).any(axis=1).ravel()[same.first]
    multiplied = routed.copy()
    multiplied[sampled] = _forward(net, x[sampled]).reshape(-1, routed.shape[1])
    worst = [errors(routed).max(initial=0), errors(multiplied)[sampled].max(initial=0)]
    routed_error, layers_error = team.allreduce(worst, "max").tolist()
    return Comparison(
        kind=["vertices", "edges", "facets"][face_dim] if on_skeleton else "cells",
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
