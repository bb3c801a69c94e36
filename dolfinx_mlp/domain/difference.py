"""The norm of the difference of two functions on any two meshes."""

import numpy as np

from dolfinx_mlp.arrays import Array, shown
from dolfinx_mlp.cuts.overlap import overlap_of, plan_divisions
from dolfinx_mlp.cuts.points import Side, integrand_degree, largest_batch, shared_points
from dolfinx_mlp.cuts.straight import check_cuttable
from dolfinx_mlp.cuts.visit import Visit, check_same_space, visit
from dolfinx_mlp.domain.rules import simplex_rule
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.polynomials import compiled_basis
from dolfinx_mlp.tables import Field, Piecewise, Tables

NORMS = ("L2", "H1")
# A function on the cells of one rank.
Share = tuple[Partition, Piecewise]


def norm_of_difference(a: Share, b: Share, norm: str) -> float:
    """See `dolfinx_mlp.difference`. Collective."""
    # The cells of the one that is spread over more ranks go to the other's.
    (hosts, first), (guests, second) = sorted([a, b], key=lambda share: share[0].team.size)
    team = guests.team
    with team.together():
        if not isinstance(norm, str) or norm not in NORMS:
            raise InputError(f"norm must be one of {list(NORMS)}, not {shown(norm)}.")
        if hosts.team.size > 1 and hosts.team is not team:
            raise InputError(
                "a and b are spread over different ranks. Load them on one communicator."
            )
    team.check_same(norm, "norm")
    _check_comparable(a[1], b[1])

    meshes = (first.tables.mesh, second.tables.mesh)
    planned = plan_divisions((hosts.team, team), meshes)
    visitors = visit(hosts, second.tables)
    fields = (first.fields, _brought(visitors, second))
    orders = [
        (mesh.shape, field.degree)
        for mesh, own in zip(meshes, fields, strict=True)
        for field in own
    ]
    degree = max(integrand_degree(meshes, [order, order]) for order in orders)
    rule = simplex_rule(meshes[0].shape.dim, degree)

    # Squares of very large or very small numbers are beyond float64, so each batch has its unit.
    norms = [0.0]
    for overlap in overlap_of(
        first.tables, visitors.arrived, planned, largest_batch(len(rule[1]), 4)
    ):
        shared = shared_points(overlap, rule, planned)
        gaps = _values(shared.first, first.tables, fields[0], norm == "H1")
        gaps = gaps - _values(shared.second, visitors.arrived, fields[1], norm == "H1")
        sizes = np.abs(gaps)
        unit = sizes.max() or 1.0
        squares = ((sizes / unit) ** 2).sum(axis=1)
        # NumPy sums in pairs. The reference BLAS sums in a row, and loses two more digits.
        norms.append(unit * np.sqrt((shared.weights * squares).sum()))
    if not team.any(len(norms) > 1):
        raise InputError(
            "The meshes of a and b have nothing in common. Check their units and their places."
        )
    return float(np.hypot.reduce(team.gather(np.hypot.reduce(norms), None)))


def _check_comparable(a: Piecewise, b: Piecewise) -> None:
    check_cuttable(a.description, "difference()", "a")
    check_cuttable(b.description, "difference()", "b")
    check_same_space(a.description, b.description, ("a", "b"))
    long_axes = [[length for length in own.value_shape if length > 1] for own in (a, b)]
    if long_axes[0] != long_axes[1]:
        raise InputError(
            f"a has values of shape {a.value_shape}, and b of {b.value_shape}. Choose fields or "
            "parts that have one shape."
        )
    if min(len(a.names), len(b.names)) > 1 and a.names != b.names:
        raise InputError(
            f"a has the fields {list(a.names)}, and b {list(b.names)}. Compare one field at a "
            "time, as in difference(a[name], b[name])."
        )


def _brought(visitors: Visit, piecewise: Piecewise) -> tuple[Field, ...]:
    """The fields on the cells that have arrived. Collective."""
    if visitors.cells is None:
        return piecewise.fields
    tables = piecewise.tables
    return tuple(
        field.with_table(visitors.brought(field.all_values(tables))) for field in piecewise.fields
    )


def _values(side: Side, tables: Tables, fields: tuple[Field, ...], with_gradients: bool) -> Array:
    """The values `(n, m)` at the points; or `(n, m + m·d)`, with the gradients after them."""
    straight, points = side
    dim = straight.shape.dim
    values = []
    gradients = []
    for field in fields:
        numbers = 2 if field.is_complex else 1
        lattice_values = np.ascontiguousarray(field.values(tables, straight.cells), field.dtype)
        table = (compiled_basis(straight.mesh.shape, field.degree), lattice_values.view(np.float64))
        powers = np.array(field.powers, int).repeat(numbers)
        values.append(straight.quotients.values(table, powers, *points).view(field.dtype))
        if with_gradients:
            slopes = np.empty((points.count, field.value_size * numbers * dim))
            straight.quotients.gradients(
                table, points.cells, powers, points.cells, points.forms, slopes
            )
            by_axis = slopes.reshape(points.count, field.value_size, numbers, dim).swapaxes(2, 3)
            gradients.append(
                np.ascontiguousarray(by_axis).view(field.dtype).reshape(points.count, -1)
            )
    return np.hstack(values + gradients)
