"""Where a function is sampled in a cell, and how its lattice values follow from the samples."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.read.elements import is_one_point, parts, unblocked
from dolfinx_mlp.read.mesh_expression import MeshExpression
from dolfinx_mlp.shapes.mapping import with_complements
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import DETERMINED


class Fit(NamedTuple):
    """The first `used` of the points `forms` `(p, F)` give the values, and the last test them.

    Attributes:
        matrix: `(M, used)`; None if those points are the lattice.
        tests: `(t, M)`, the nodal basis at the last points.
    """

    forms: Array
    used: int
    matrix: Array | None
    tests: Array

    def values(self, samples: Array) -> Array:
        """The lattice values `(cells, M, m)` from `samples` `(cells, p, m)`."""
        return samples[:, : self.used] if self.matrix is None else self.matrix @ samples

    def gap(self, samples: Array, values: Array) -> float:
        """The largest difference at the points that test."""
        tested = samples[:, len(self.forms) - len(self.tests) :]
        return float(np.abs(self.tests @ values - tested).max(initial=0))


def plan_fit(shape: Shape, degree: int, field: MeshExpression) -> Fit:
    """Interpolate, or fit by least squares if `field` has values at quadrature points alone."""
    nodes = shape.lattice(degree)
    if field.is_exact:
        return Fit(nodes, len(nodes), None, np.empty((0, len(nodes))))
    if (rule := quadrature_of(shape, field)) is None:
        others = np.vstack([shape.lattice(n) for n in (0, degree + 1, degree + 2)])
        return Fit(np.vstack([nodes, others]), len(nodes), None, nodal_basis(shape, degree, others))
    forms, roots = rule[0], np.sqrt(np.abs(rule[1]))
    basis = nodal_basis(shape, degree, forms)
    matrix, _, rank, _ = np.linalg.lstsq(roots[:, None] * basis, np.diag(roots), rcond=DETERMINED)
    if rank < len(nodes):
        raise InputError(
            f"The quadrature element's {len(forms)} points are too few to fix a polynomial of "
            f"degree {degree}, which has {len(nodes)} coefficients. Pass a lower degree=."
        )
    return Fit(forms, len(forms), matrix, basis)


def quadrature_of(shape: Shape, field: MeshExpression) -> tuple[Array, Array] | None:
    """The forms `(p, F)` and weights of the quadrature points to which `field` is tied, if any."""
    elements = [unblocked(part) for f in field.functions for part in parts(f.ufl_element())]
    rules = [e.custom_quadrature() for e in elements if e.is_quadrature and not is_one_point(e)]
    if not all(np.array_equal(points, rules[0][0]) for points, _ in rules):
        raise InputError(
            "The expression has quadrature elements with different points, so it has a value "
            "nowhere. Convert each of them alone."
        )
    if not rules:
        return None
    return np.transpose(with_complements(shape, list(rules[0][0].T.astype(float)))), rules[0][1]
