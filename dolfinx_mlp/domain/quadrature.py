"""Points and weights for integrals over a mesh and its boundary."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array, as_integer
from dolfinx_mlp.domain.boundary import as_boundary_flag, boundary_facets
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.limits import check_memory, check_quadrature_degree
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.mapping import adjugate, dot
from dolfinx_mlp.shapes.shape import Shape


class Quadrature(NamedTuple):
    """`weights @ f(points)` is the integral of f over the cells."""

    points: Array
    weights: Array


class BoundaryQuadrature(NamedTuple):
    """`weights @ f(points)` is the integral of f over the boundary, whose `normals` point out."""

    points: Array
    weights: Array
    normals: Array


def quadrature(
    partition: Partition, degree: int, boundary: bool
) -> Quadrature | BoundaryQuadrature:
    """See `Network.quadrature`. Collective."""
    team = partition.team
    description = partition.tables.description
    with team.together():
        degree = as_integer(degree, "degree", 0)
        check_quadrature_degree(degree)
        boundary = as_boundary_flag(boundary)
    team.check_same(boundary, "boundary")
    is_affine = description.has_layers
    # On a mapped cell the Jacobian's determinant multiplies the integrand.
    per_axis = (degree if is_affine else degree + description.mapping.volume_degree) // 2 + 1
    maps = partition.tables.mesh.maps

    if not boundary:
        with team.together():
            # A rank without cells still makes the reference cell's rule.
            count = max(len(maps.nodes), 1) * per_axis**maps.shape.dim
            _check_size(count, description.dim, degree)
        forms, weights = reference_rule(maps.shape, per_axis)
        volumes = maps.measures(maps.shape.lattice(0) if is_affine else forms)
        points = maps.positions(forms).reshape(-1, description.dim)
        return Quadrature(points, (volumes * weights).ravel())

    is_boundary = boundary_facets(partition)
    with team.together():
        count = max(int(is_boundary.sum()), 1) * per_axis ** (maps.shape.dim - 1)
        _check_size(count, 2 * description.dim, degree)
    rules = []
    for facet, chosen in enumerate(is_boundary.T):
        own = Maps(maps.shape, maps.degree, maps.nodes[chosen])
        rules.append(_on_facets(own, facet, per_axis, is_affine))
    return BoundaryQuadrature(*map(np.concatenate, zip(*rules, strict=True)))


def _check_size(point_count: int, columns: int, degree: int) -> None:
    what = f"A quadrature of degree {degree}, with {point_count:,} points,"
    check_memory(3 * 8 * (columns + 1) * point_count, what, "Lower the degree")


def reference_rule(shape: Shape, per_axis: int) -> tuple[Array, Array]:
    """Forms `(p, F)` and weights `(p,)`, by Gauss-Jacobi on a cube that collapses to the cell."""
    from scipy.special import roots_jacobi

    coordinates = np.empty((1, 0))
    weights = np.ones(1)
    for dim in shape.factors:
        # What the earlier coordinates of this simplex have left for the later ones.
        rests = np.ones(len(weights))
        for later_axes in reversed(range(dim)):
            roots, own_weights = roots_jacobi(per_axis, later_axes, 0)
            shares = (1 + roots) / 2
            new = np.outer(rests, shares).ravel()
            coordinates = np.column_stack([coordinates.repeat(per_axis, axis=0), new])
            weights = np.outer(weights, own_weights / 2 ** (later_axes + 1)).ravel()
            rests = np.outer(rests, 1 - shares).ravel()
    return shape.forms_at(coordinates), weights


def _on_facets(maps: Maps, facet: int, per_axis: int, is_affine: bool) -> BoundaryQuadrature:
    shape = maps.shape
    dim = maps.nodes.shape[2]
    support = np.arange(shape.facet_count) != facet
    on_facet, weights = reference_rule(shape.face(support), per_axis)
    forms = np.zeros((len(weights), shape.facet_count))
    forms[:, shape.face_forms(support)] = on_facet

    # By Nanson's formula, the area's vector is minus the form's gradient times the volume.
    rises = (shape.at_vertices[shape.frame] - shape.at_vertices[0])[:, facet]
    areas = np.empty((len(maps.nodes), len(forms), dim))
    for cells, jacobian in maps.jacobians(forms[:1] if is_affine else forms):
        rows, divisor = adjugate(jacobian)
        with np.errstate(all="ignore"):
            scale = (
                1 / np.sqrt(divisor) if maps.mapping.is_embedded else np.sign(maps.central[cells])
            )
            for j, column in enumerate(zip(*rows, strict=True)):
                areas[cells, :, j] = -dot(column, rises) * scale

    lengths = np.linalg.norm(areas, axis=2)
    # A facet that has collapsed has no area, and no normal.
    has_area = lengths > 0
    all_weights = lengths * weights * maps.sizes[:, None] ** (shape.dim - 1)
    normals = areas[has_area] / lengths[has_area, None]
    return BoundaryQuadrature(maps.positions(forms)[has_area], all_weights[has_area], normals)
