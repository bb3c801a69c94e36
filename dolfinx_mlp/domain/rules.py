"""Gauss rules on the reference cell, and on one facet of each of some cells."""

from math import factorial
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.shapes.mapping import Matrix, adjugate, dot
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.shapes.simplex import simplex


class FacetRule(NamedTuple):
    """Points `(n, d)` on facets, with `weights` `(n,)` and the `normals` out of their cells.

    Attributes:
        cells, places: `(n,)`, the cell of each point, and which of its facets it is on.
    """

    points: Array
    weights: Array
    normals: Array
    cells: Array
    places: Array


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


def simplex_rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Barycentric points `(p, dim + 1)` for that `degree`, with weights that sum to one."""
    points, weights = reference_rule(simplex(dim), degree // 2 + 1)
    return points, weights * factorial(dim)


def check_rule_size(rule_count: int, rule_size: int, columns: int, degree: int) -> None:
    """Refuse a quadrature whose points, with that many numbers each, would not fit in memory."""
    # A rank without cells still makes the reference cell's rule.
    point_count = max(rule_count, 1) * rule_size
    what = f"A quadrature of degree {degree}, with {point_count:,} points,"
    check_memory(3 * 8 * (columns + 1) * point_count, what, "Lower the degree")


def points_per_axis(mesh: Mesh, degree: int) -> int:
    """For an integrand of `degree`. On a mapped cell the Jacobian's determinant multiplies it."""
    if mesh.degree:
        degree += mesh.maps.mapping.volume_degree
    return degree // 2 + 1


def facet_rule(mesh: Mesh, chosen: Array, per_axis: int) -> FacetRule:
    """The rule on the facets that are true in `chosen` `(cells, F)`."""
    rules = []
    for place, column in enumerate(chosen.T):
        rules.append(_on_one_place(mesh, np.flatnonzero(column), place, per_axis))
    return FacetRule(*map(np.concatenate, zip(*rules, strict=True)))


def _on_one_place(mesh: Mesh, cells: Array, place: int, per_axis: int) -> FacetRule:
    shape = mesh.shape
    maps = mesh.maps_of(cells)
    support = np.arange(shape.facet_count) != place
    on_facet, weights = reference_rule(shape.face(support), per_axis)
    forms = np.zeros((len(weights), shape.facet_count))
    forms[:, shape.face_forms(support)] = on_facet

    areas = np.empty((len(cells), len(forms), mesh.points.shape[1]))
    for chunk, jacobian in maps.jacobians(forms if mesh.degree else forms[:1]):
        areas[chunk] = area_vectors(maps, chunk, place, jacobian)
    lengths = np.linalg.norm(areas, axis=2)
    # A facet that has collapsed has no area, and no normal.
    has_area = lengths > 0
    all_weights = lengths * weights * maps.sizes[:, None] ** (shape.dim - 1)
    owners = cells[has_area.nonzero()[0]]
    return FacetRule(
        points=maps.positions(forms)[has_area],
        weights=all_weights[has_area],
        normals=areas[has_area] / lengths[has_area, None],
        cells=owners,
        places=np.full(len(owners), place),
    )


def area_vectors(maps: Maps, cells: Array | slice, place: int, jacobian: Matrix) -> Array:
    """The outward vectors `(cells, p, d)` on the facet at `place`, as long as it is enlarged.

    By Nanson's formula, they are minus the form's gradient times the volume.
    """
    shape = maps.shape
    rises = (shape.at_vertices[shape.frame] - shape.at_vertices[0])[:, place]
    rows, divisor = adjugate(jacobian)
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(divisor) if maps.mapping.is_embedded else np.sign(maps.central[cells])
        entries = [-dot(column, rises) * scale for column in zip(*rows, strict=True)]
    return np.stack(entries, axis=-1)
