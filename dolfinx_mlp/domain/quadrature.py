"""Points and weights over a mesh, its boundary, its tagged facets and its sections."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.domain.boundary import boundary_of, on_own_side
from dolfinx_mlp.domain.facets import FacetChoice, chosen_facets, read_facet_choice
from dolfinx_mlp.domain.rules import check_rule_size, facet_rule, points_per_axis, reference_rule
from dolfinx_mlp.domain.sections import on_plane, on_segment
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.limits import check_quadrature_degree
from dolfinx_mlp.mesh.tags import Tag


class Quadrature(NamedTuple):
    """`weights @ f(points)` is the integral of f over the cells."""

    points: Array
    weights: Array


class BoundaryQuadrature(NamedTuple):
    """`weights @ f(points)` is the integral of f over some facets, which have unit `normals`."""

    points: Array
    weights: Array
    normals: Array


def quadrature(
    partition: Partition,
    degree: int,
    boundary: bool,
    facets: Tag | None,
    plane: ArrayLike | None,
    segment: ArrayLike | None,
) -> Quadrature | BoundaryQuadrature:
    """See `Network.quadrature`. Collective."""
    team = partition.team
    with team.together():
        degree = as_integer(degree, "degree", 0)
        check_quadrature_degree(degree)
    choice = read_facet_choice(partition, boundary, facets)
    are_given = [option is not None for option in (choice, plane, segment)]
    team.check_same(are_given, "The choice of plane or segment")
    if sum(are_given) > 1:
        raise InputError("Pass only one of boundary=True, facets, plane and segment.")
    if plane is not None:
        return BoundaryQuadrature(*on_plane(partition, degree, plane))
    if segment is not None:
        return Quadrature(*on_segment(partition, degree, segment))
    if choice is None:
        return _over_cells(partition, degree)
    return _over_facets(partition, degree, choice)


def _over_cells(partition: Partition, degree: int) -> Quadrature:
    mesh = partition.tables.mesh
    dim = mesh.points.shape[1]
    per_axis = points_per_axis(mesh, degree)
    with partition.team.together():
        check_rule_size(len(mesh.cells), per_axis**mesh.shape.dim, dim, degree)
    forms, weights = reference_rule(mesh.shape, per_axis)
    volumes = mesh.maps.measures(forms if mesh.degree else mesh.shape.lattice(0))
    return Quadrature(mesh.maps.positions(forms).reshape(-1, dim), (volumes * weights).ravel())


def _over_facets(partition: Partition, degree: int, choice: FacetChoice) -> BoundaryQuadrature:
    mesh = partition.tables.mesh
    per_axis = points_per_axis(mesh, degree)
    chosen = chosen_facets(partition, choice)
    with partition.team.together():
        count = int(chosen.is_chosen.sum())
        check_rule_size(count, per_axis ** (mesh.shape.dim - 1), 2 * mesh.points.shape[1], degree)
    points, weights, normals, cells, places = facet_rule(mesh, chosen.is_chosen, per_axis)

    outer = np.flatnonzero(boundary_of(partition).is_outer[cells, places])
    zones = partition.tables.dead_zones_of(cells[outer], places[outer])
    points[outer] = on_own_side(partition, points[outer], normals[outer], zones)
    normals[chosen.has_no_side[cells, places]] = np.nan
    return BoundaryQuadrature(points, weights, normals)
