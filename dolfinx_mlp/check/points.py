"""The points at which `verify` compares, and the comparison at one kind of them."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.constructions import CONSTRUCTIONS
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import vertices_of
from dolfinx_mlp.kernels.groups import as_keys, group_max, group_sum, hash_rows
from dolfinx_mlp.mesh.faces import lattice_names, point_names
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.report import Comparison
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Description

# Multiplying out costs points times neurons; past this product, a sample of the points is taken.
LAYER_WORK = 3e7
FEWEST_LAYER_POINTS = 8
# In mapped cells, about this many further points are looked for, on a lattice no finer than this.
LOST_POINT_WORK = 2**16
MOST_DIVISIONS = 48
# In sevenths, a point of an edge has the weights 3 and 4, and one of a triangle 1, 2 and 4.
FACE_LATTICE = 7
FACE_KINDS = ("vertices", "edges", "facets")

AnyNetwork = Network | PartitionedNetwork


class PointSet(NamedTuple):
    """The same reference points `forms` `(p, F)` in every cell."""

    kind: str
    forms: Array
    is_on_skeleton: bool


def covers_boundary(description: Description) -> bool:
    """Whether the layers are right on the mesh's boundary too."""
    construction = CONSTRUCTIONS.get(description.construction)
    return construction is None or construction.covers_boundary


def point_sets(shape: Shape, degree: int, quadrature: Array | None) -> list[PointSet]:
    """Points on each kind of face, and enough inside; or the `quadrature` points alone."""
    if quadrature is not None:
        return [PointSet("cells", quadrature, False)]
    sets = []
    for dim in range(shape.dim):
        sets.append(PointSet(FACE_KINDS[dim], _points_on_faces(shape, dim) / FACE_LATTICE, True))
    inner = 0.9 * shape.lattice(degree) + 0.1 * shape.lattice(0)
    return [*sets, PointSet("cells", inner, False)]


def _points_on_faces(shape: Shape, face_dim: int) -> Array:
    """Indices `(p, F)` in the lattice FACE_LATTICE, which are the same points from every cell."""
    indices = shape.exponents(FACE_LATTICE)
    chosen = shape.face_dims(indices > 0) == face_dim
    for factor in range(len(shape.factors)):
        weights = np.sort(indices[:, shape.factor_of == factor], axis=1)
        are_distinct = (np.diff(weights) > 0) | (weights[:, 1:] == 0)
        chosen &= are_distinct.all(axis=1) & np.isin(weights[:, -1], (4, FACE_LATTICE))
    return indices[chosen]


def compare_at(
    net: AnyNetwork,
    mesh: LocalMesh,
    points: PointSet,
    expected: Array,
    scales: Array,
    columns: slice,
) -> Comparison:
    """Compare some `columns` with those `expected` `(cells, p, m)` at the `points`. Collective."""
    team = mesh.team
    view = view_of(net)
    piecewise = view.piecewise
    description = piecewise.description
    rule = description.rule
    cells = np.take_along_axis(mesh.cells, np.argsort(mesh.order, axis=1), axis=1)
    x = _positions(mesh, cells, points.forms)
    expected = expected.reshape(len(x), piecewise.value_size)

    names = x
    if points.is_on_skeleton:
        indices = np.round(FACE_LATTICE * points.forms).astype(int)
        names = lattice_names(mesh.shape, point_names(mesh.points)[cells], indices).reshape(-1, 1)
    same = Rendezvous(team, names)
    x = x[same.first]
    names = names[same.first]

    # A straightened network has moved its boundary.
    is_straightened = description.has_layers and mesh.maps is not None
    has_error = any(part.error for part in piecewise.parts)
    outside = "nearest" if is_straightened and has_error else np.nan
    routed = net(x, outside).reshape(len(x), piecewise.value_size)

    if points.is_on_skeleton and rule.is_mean:
        sums = same.reduce(np.column_stack([expected, np.ones(len(expected))]), group_sum)
        expected = sums[:, :-1] / sums[:, -1:]
    elif points.is_on_skeleton and rule.is_given:
        expected = routed[same.labels]
    elif points.is_on_skeleton and rule.is_zero:
        expected = np.zeros_like(expected)

    def errors(found: Array) -> Array:
        """At each point, the least error over the cells that hold it."""
        gaps = np.abs(found[same.labels] - expected) / scales
        distances = gaps[:, columns].max(axis=1, keepdims=True)
        distances[np.isnan(distances)] = np.inf
        return -same.merge(group_max(same.labels, same.count, -distances), group_max)[:, 0]

    sampled = np.zeros(len(x), bool)
    multiplied = routed.copy()
    if description.has_layers and not is_straightened:
        wanted = max(FEWEST_LAYER_POINTS, int(LAYER_WORK / view.partition.widths[1]))
        sampled = hash_rows(as_keys(names), 0) % np.uint64(same.total // wanted + 1) == 0
        if points.is_on_skeleton and not covers_boundary(description):
            is_inner = ~vertices_of(mesh, mesh.boundary)[cells]
            touches = nodal_basis(mesh.shape, 1, points.forms) > 0
            sampled &= (is_inner @ touches.T).ravel()[same.first]
        multiplied[sampled] = _forward(net, x[sampled]).reshape(-1, piecewise.value_size)

    worst = [errors(routed).max(initial=0), errors(multiplied)[sampled].max(initial=0)]
    routed_error, layers_error = team.allreduce(worst, "max").tolist()
    return Comparison(
        kind=points.kind,
        points=same.total,
        routed=None if points.is_on_skeleton and rule.is_given else routed_error,
        layer_points=team.total(np.count_nonzero(sampled & same.leads)),
        layers=layers_error,
    )


def _positions(mesh: LocalMesh, cells: Array, forms: Array) -> Array:
    """The points `(cells·p, d)` at `forms` `(p, F)` of the `cells`, as DOLFINx orders them."""
    given = mesh.given
    if given.nodes is None:
        x = nodal_basis(mesh.shape, 1, forms) @ mesh.points[cells]
    else:
        x = Maps(mesh.shape, given.geometry_degree, given.nodes[..., : mesh.dim]).positions(forms)
    return x.reshape(-1, mesh.dim)


def _forward(net: AnyNetwork, x: Array) -> Array:
    """The whole network multiplied out at this rank's few points. Collective."""
    if isinstance(net, Network):
        return net.forward(x)
    team = view_of(net).team
    all_points = np.concatenate(team.gather(x, None))
    start = team.offset(len(x))
    with team.together():
        shares = net.local.forward(all_points)
    return team.allreduce(shares, "sum")[start : start + len(x)]


def look_for_lost_points(net: AnyNetwork, mesh: LocalMesh) -> Comparison:
    """Whether points all over the mapped cells are found. Their values are not compared."""
    assert mesh.maps is not None
    shape = mesh.shape
    per_cell = LOST_POINT_WORK // mesh.team.total(len(mesh.cells))
    divisions = mesh.maps.degree + 2
    while divisions < MOST_DIVISIONS and shape.lattice_size(divisions + 1) <= per_cell:
        divisions += 1
    forms = shape.exponents(divisions) / divisions
    x = mesh.maps.positions(0.99 * forms + 0.01 * shape.lattice(0)).reshape(-1, mesh.dim)
    is_lost = mesh.team.any(np.isnan(net(x)).any())
    return Comparison("inner points", mesh.team.total(len(x)), np.inf if is_lost else 0.0, 0, 0.0)
