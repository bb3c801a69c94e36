"""A network against DOLFINx, on every subsimplex of every cell."""

from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.part import Part, prepare
from dolfinx_mlp.construct.regions import vertices_of
from dolfinx_mlp.errors import InputError, InputTypeError, SizeError
from dolfinx_mlp.groups import as_keys, group_max, group_sum, hash_rows
from dolfinx_mlp.network import Network
from dolfinx_mlp.partitioned import PartitionedNetwork
from dolfinx_mlp.polynomial.lattice import lattice
from dolfinx_mlp.ranks.mpi import team_of
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.read.dofs import dof_layout
from dolfinx_mlp.read.expression import Sampler
from dolfinx_mlp.read.field import Field, describe, mesh_of, owners_values, twin_of
from dolfinx_mlp.read.geometry import owned_cells
from dolfinx_mlp.read.rounding import term_sizes
from dolfinx_mlp.report import Comparison, Report
from dolfinx_mlp.tables import dof_misfit
from dolfinx_mlp.tolerances import DEAD_ZONE_ULPS

# Multiplying out costs points times neurons; past this product, a sample of the points is taken.
LAYER_WORK = 3e7
FEWEST_LAYER_POINTS = 8
# What the automatic basis promises, and what DOLFINx's own float32 arithmetic leaves.
BASE_TOLERANCE = {8: 1e-10, 4: 1e-4}
# Each sample sums some rounded terms, and the network interpolates between such samples.
TERM_ROUNDINGS = 16


def compare(net: Network | PartitionedNetwork, u: Any) -> Report:
    """See `dolfinx_mlp.verify`."""
    mesh = mesh_of(u)
    team = team_of(mesh.comm)
    with team.together():
        cells, field = owned_cells(mesh), describe(u)
        if not isinstance(net, Network | PartitionedNetwork):
            raise InputTypeError(f"net must be a network, not a {type(net).__name__}.")
        if (net.dim, net.value_shape) != (mesh.topology.dim, field.value_shape):
            raise InputError(
                f"The network has values of shape {net.value_shape} in {net.dim}D, and u has "
                f"{field.value_shape} in {mesh.topology.dim}D. Pass the function that it came from."
            )
    part = prepare(team, cells, conforming=net.construction == "interior")
    degree = max(net.degree, field.degree)
    by_dim = [_points_on_faces(part.dim, j) for j in range(part.dim)]
    by_dim.append(0.9 * lattice(part.dim, degree) + 0.1 / (part.dim + 1))
    ulps = part.zones[:, None] / DEAD_ZONE_ULPS
    resolution = float(team.allreduce((ulps / np.abs(part.facets.heights)).max(initial=0), "max"))
    precision, growth = np.finfo(field.dtype), max(1, degree / 3) ** 2
    tolerance = BASE_TOLERANCE[precision.dtype.itemsize] + 100 * resolution * growth
    with owners_values(field):
        samples = Sampler(team, field, u, np.concatenate(by_dim)).sample()
        terms = samples if field.space else Sampler(team, field, term_sizes(u), by_dim[-1]).sample()
    largest = [np.abs(array[np.isfinite(array)]).max(initial=0) for array in (samples, terms)]
    value, term = team.allreduce(largest, "max").tolist()
    scale = max(value, TERM_ROUNDINGS * growth * float(precision.eps) * term / tolerance) or 1.0
    expected = np.split(samples, np.cumsum([len(points) for points in by_dim[:-1]]), axis=1)
    comparisons = [
        _compare_on(net, part, j, by_dim[j], expected[j], scale) for j in range(part.dim + 1)
    ]
    has_shell = part.dim > 1 and net._tables.description.skeleton != "overlap"
    return Report(tuple(comparisons), tolerance, _dof_error(net, part, field), has_shell)


def _dof_error(net: Network | PartitionedNetwork, part: Part, field: Field) -> float | None:
    """A stored map must give the network's values, and a live one those of any vector."""
    team, tables, source = part.team, net._tables, getattr(net, "_source", None)
    if tables.dofs is not None:
        return float(team.allreduce(dof_misfit(tables, tables.dofs), "max"))
    if isinstance(net, Network) or net._derivatives or source is None or not source.has_dofs:
        return None
    if team.any(source.misfit(field)):
        return None
    try:
        with team.together():
            dofs = source.dofs()
    except SizeError:
        return None

    def noise(numbers: Array) -> Array:
        hashes = hash_rows(numbers.reshape(-1, 1), 0).reshape(numbers.shape)
        return (hashes >> np.uint64(44)) / 2.0**19 - 1  # few enough digits for float32

    function, nodes = twin_of(field.expression), lattice(part.dim, net.degree)
    function.x.array[:] = noise(dof_layout(field.space).global_dofs(len(function.x.array)))
    samples = Sampler(team, describe(function), function, nodes).sample()
    values = source.scaffold.reorder(samples)
    misfit = dof_misfit(replace(tables, values=values), replace(dofs, values=noise(dofs.indices)))
    return float(team.allreduce(misfit, "max"))


def _points_on_faces(dim: int, face_dim: int) -> Array:
    """Barycentric points on each face, which are the same points from whichever cell has it."""
    weights = np.zeros(dim + 1)
    weights[: face_dim + 1] = np.sqrt(np.arange(1, face_dim + 2))
    return np.unique(list(permutations(weights / weights.sum())), axis=0)


def _compare_on(
    net: Network | PartitionedNetwork,
    part: Part,
    face_dim: int,
    barycentric: Array,
    expected: Array,
    scale: float,
) -> Comparison:
    team, skeleton = part.team, net._tables.description.skeleton
    # Summed in the order of the coordinates, a point has the same bits from every cell.
    weights = barycentric[:, part.order].transpose(1, 2, 0)
    x = np.add.reduce(weights[..., None] * part.points[part.cells][:, :, None], axis=1)
    x, expected = x.reshape(-1, part.dim), expected.reshape(-1, expected.shape[2])
    same = Rendezvous(team, x)
    x = x[same.first]
    routed = net(x).reshape(len(x), expected.shape[1])

    on_skeleton = face_dim < part.dim
    if on_skeleton and skeleton in ("overlap", "mean"):
        sums = same.reduce(np.column_stack([expected, np.ones(len(expected))]), group_sum)
        expected = sums[:, :-1] / sums[:, -1:]
    elif on_skeleton and skeleton != "cell":
        expected = routed[same.labels] if skeleton == "given" else np.zeros_like(expected)

    def errors(found: Array) -> Array:
        """At each point, the least error over the cells that hold it."""
        distances = np.abs(found[same.labels] - expected).max(axis=1, keepdims=True)
        distances[np.isnan(distances)] = np.inf
        return -same.merge(group_max(same.labels, same.count, -distances), group_max)[:, 0] / scale

    stride = same.total // max(FEWEST_LAYER_POINTS, int(LAYER_WORK / net.widths[1])) + 1
    sampled = hash_rows(as_keys(x), 0) % np.uint64(stride) == 0
    if net.construction == "interior" and on_skeleton:  # it promises nothing on the boundary
        inner = ~vertices_of(part, part.boundary)[part.cells]
        sampled &= ((weights > 0) & inner[..., None]).any(axis=1).ravel()[same.first]
    multiplied = routed.copy()
    multiplied[sampled] = _forward(net, x[sampled]).reshape(-1, routed.shape[1])
    worst = [errors(routed).max(initial=0), errors(multiplied)[sampled].max(initial=0)]
    routed_error, layers_error = team.allreduce(worst, "max").tolist()
    return Comparison(
        kind=["vertices", "edges", "facets"][face_dim] if on_skeleton else "cells",
        points=same.total,
        routed=None if on_skeleton and skeleton == "given" else routed_error,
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
