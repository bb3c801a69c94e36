"""Where a function is sampled in a cell, and how its lattice values follow from the samples."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.elements import is_one_point, parts, unblocked
from dolfinx_mlp.read.mesh_expression import MeshExpression
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables.fields import Part, part_maxima
from dolfinx_mlp.tolerances import DETERMINED


class Fit(NamedTuple):
    """The first `used` of the points `forms` `(p, F)` give the values, and the last test them.

    Attributes:
        degree: That of the lattice.
        matrix: `(M, used)`; None if those points are the lattice.
        tests: `(t, M)`, the nodal basis at the last points.
        between: For a fit to quadrature points, the nodal basis all over the cell, `(q, M)`.
    """

    degree: int
    forms: Array
    used: int
    matrix: Array | None
    tests: Array
    between: Array | None = None

    def values(self, samples: Array) -> Array:
        """The lattice values `(cells, M, m)` from `samples` `(cells, p, m)`."""
        used = samples[:, : self.used]
        return used if self.matrix is None else self.matrix @ used


def plan_fit(shape: Shape, degree: int, function: MeshExpression, lattice_degree: int) -> Fit:
    """Interpolate, or fit by least squares if `function` has values at quadrature points alone.

    The polynomial of `degree` is then given on the lattice of `lattice_degree`.
    """
    lattice = shape.lattice(lattice_degree)
    if function.is_exact:
        return Fit(lattice_degree, lattice, len(lattice), None, np.empty((0, len(lattice))))

    nodes = shape.lattice(degree)
    all_over = np.vstack([shape.lattice(n) for n in (0, degree + 1, degree + 2)])
    at_all_over = nodal_basis(shape, lattice_degree, all_over)
    raising = None if lattice_degree == degree else nodal_basis(shape, degree, lattice)
    rule = quadrature_of(shape, function)
    if rule is None:
        return Fit(lattice_degree, np.vstack([nodes, all_over]), len(nodes), raising, at_all_over)

    forms, weights = rule
    roots = np.sqrt(np.abs(weights))
    weighted = roots[:, None] * nodal_basis(shape, degree, forms)
    matrix, _, rank, _ = np.linalg.lstsq(weighted, np.diag(roots), rcond=DETERMINED)
    if rank < len(nodes):
        raise InputError(
            f"The quadrature element's {len(forms)} points are too few to fix a polynomial of "
            f"degree {degree}, which has {len(nodes)} coefficients. Pass a lower degree=."
        )
    if raising is not None:
        matrix = raising @ matrix
    tests = nodal_basis(shape, lattice_degree, forms)
    return Fit(lattice_degree, forms, len(forms), matrix, tests, at_all_over)


def measure_fit(
    team: Team, fit: Fit, samples: Array, values: Array, parts: tuple[Part, ...]
) -> tuple[Part, ...]:
    """The `parts` with the errors of the lattice `values` that the `samples` gave. Collective."""
    tested = samples[:, len(fit.forms) - len(fit.tests) :]
    own = [part_maxima(parts, fit.tests @ values - tested), part_maxima(parts, samples)]
    gaps, largest = team.allreduce(own, "max")
    scales = np.where(largest > 0, largest, 1)
    errors = (gaps / scales).tolist()
    if fit.between is None:
        return tuple(Part(part.size, error) for part, error in zip(parts, errors, strict=True))

    data_extremes, fit_extremes = team.allreduce(
        [_extremes(samples), _extremes(fit.between @ values)], "max"
    )
    beyond = (fit_extremes - data_extremes).clip(min=0)
    overshoots = (part_maxima(parts, beyond) / scales).tolist()
    sizes = [part.size for part in parts]
    return tuple(Part(*entries) for entries in zip(sizes, errors, overshoots, strict=True))


def _extremes(values: Array) -> Array:
    """For each component `(4, m)`: the highest real and imaginary parts, and minus the lowest."""
    signed = (values.real, values.imag, -values.real, -values.imag)
    return np.array([array.max(axis=(0, 1), initial=-np.inf) for array in signed])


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
    return shape.forms_at(rules[0][0].astype(float)), rules[0][1]
