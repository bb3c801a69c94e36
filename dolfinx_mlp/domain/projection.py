"""The matrices of the L² projection from a network into a space on another mesh.

The new cells go to the ranks that have old ones there. Those ranks keep the loads' matrix, so a
step sends only its product back.

On mapped cells the mass matrix comes from the very points that the loads do. The projection is
then a least-squares fit with positive weights, and gives back a function that lies in both spaces.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cuts.coverage import add_volumes
from dolfinx_mlp.cuts.overlap import overlap_of, plan_divisions
from dolfinx_mlp.cuts.points import (
    SharedPoints,
    integrand_degree,
    largest_batch,
    shared_points,
    whole_cells,
)
from dolfinx_mlp.cuts.products import Products
from dolfinx_mlp.cuts.straight import check_cuttable
from dolfinx_mlp.cuts.visit import Visit, check_same_space, visit
from dolfinx_mlp.domain.outlines import compare_outlines
from dolfinx_mlp.domain.rules import points_per_axis, reference_rule
from dolfinx_mlp.evaluate.linear import LinearFunction
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.ranks.ghosts import route_to_owners
from dolfinx_mlp.ranks.team import Route, Team
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.dofs import DofMap, unblock
from dolfinx_mlp.tables.element_basis import ElementBasis
from dolfinx_mlp.tables.fields import Part

# A rule gets this much more degree for each power of q that is left in a divisor.
QUOTIENT_DEGREE = 8
# From a dimension and a degree to what `simplex_rule` gives.
SimplexRule = Callable[[int, int], tuple[Array, Array]]


@dataclass(frozen=True)
class Loads:
    """The old function's integrals against the new basis. Its calls are collective.

    Attributes:
        matrix: From this rank's old vector to the DOFs of the new cells that have come here.
        places: Those of the rows that the `route` brings back, in this rank's new vector.
    """

    matrix: csr_array
    route: Route
    places: Array
    size: int

    def __call__(self, vector: Array) -> Array:
        rows = self.route.forward(self.matrix @ vector)
        loads = np.zeros(self.size, rows.dtype)
        np.add.at(loads, self.places, rows)
        return loads

    def transposed(self, new_vector: Array) -> Array:
        return self.matrix.T @ self.route.backward(new_vector[self.places])


class Integrals(NamedTuple):
    """Matrices from each vector to its function's integrals over this rank's cells."""

    old: csr_array
    new: csr_array


def projection_matrices(
    partition: Partition,
    old: LinearFunction,
    new_team: Team,
    new: Piecewise,
    may_differ: bool,
    rule_of: SimplexRule,
) -> tuple[Loads, csr_array, Integrals | None]:
    """The loads, this rank's terms of the mass matrix, and integrals that are to be kept equal.

    Collective.

    Args:
        may_differ: Whether one mesh may have a part that the other lacks.
    """
    team = partition.team
    check_cuttable(old.source.description, "conserve=True")
    check_cuttable(new.description, "conserve=True", "V")
    check_same_space(old.source.description, new.description, ("the network", "V"))
    meshes = (old.source.tables.mesh, new.tables.mesh)
    is_mapped = any(mesh.degree for mesh in meshes)
    planned = plan_divisions((team, new_team), meshes)
    visitors = visit(partition, new.tables)
    arrived, numbers, own_numbers = _arrived_basis(team, visitors, new)
    rule, batch = _rule_for(old.result, new, rule_of)
    cut = partial(overlap_of, old.source.tables, visitors.arrived, planned, batch)

    covered = (np.zeros(len(meshes[0].cells)), np.zeros(len(visitors.arrived.cells)))
    loads = Products(arrived, old)
    for overlap in cut():
        add_volumes(overlap, covered)
        # On mapped cells the points depend on the outcome, and cost far more than a second cut.
        if not is_mapped:
            loads.add(shared_points(overlap, rule, planned))
    covered = (covered[0], visitors.summed(covered[1], len(meshes[1].cells)))
    is_filled, is_old_covered = compare_outlines(
        partition, new_team, new.tables, planned, covered, may_differ
    )

    whole_new = LinearFunction(new)
    integrals = None
    if is_mapped:
        points = (shared_points(overlap, rule, planned) for overlap in cut())
        cut_mass = _add_mapped(loads, points, arrived, visitors.brought(is_filled))
        mass = _over_cells(whole_new, whole_new, np.flatnonzero(~is_filled))
        mass += _sent_home(team, cut_mass, numbers, own_numbers)
        if is_old_covered:
            integrals = Integrals(_integrals(old), _integrals(whole_new))
    else:
        mass = _over_cells(whole_new, whole_new, np.arange(len(is_filled)))
    route, places = route_to_owners(team, own_numbers, numbers)
    return Loads(loads.matrix(), route, places, whole_new.size), mass, integrals


def _add_mapped(
    loads: Products, batches: Iterable[SharedPoints], new: LinearFunction, is_filled: Array
) -> csr_array:
    """Add some points to the `loads`; return their mass matrix on the cells that are filled."""
    mass = Products(new, new)
    for shared in batches:
        loads.add(shared)
        straight, points = shared.second
        counts = is_filled[straight.cells].take(points.cells[: points.count])
        mass.add(shared._replace(first=shared.second, weights=shared.weights * counts))
    return mass.matrix()


def _rule_for(
    old: Piecewise, new: Piecewise, rule_of: SimplexRule
) -> tuple[tuple[Array, Array], int]:
    """The rule on the cuts' simplices, and how many of those may come at once."""
    meshes = (old.tables.mesh, new.tables.mesh)
    new_order = (meshes[1].shape, new.fields[0].degree)
    old_order = (meshes[0].shape, max(field.degree for field in old.fields))
    degree = integrand_degree(meshes, [new_order, old_order])
    if any(mesh.degree for mesh in meshes):
        degree = max(degree, integrand_degree(meshes, [new_order, new_order]))
    rule = rule_of(meshes[0].shape.dim, degree)
    lattice_size = max(shape.lattice_size(own) for shape, own in (new_order, old_order))
    return rule, largest_batch(len(rule[1]), lattice_size)


def _arrived_basis(
    team: Team, visitors: Visit, new: Piecewise
) -> tuple[LinearFunction, Array, range]:
    """The new space on the cells that have arrived. Collective.

    Returns:
        That; a number for each entry of its vector; and the numbers of this rank's own vector.
    """
    field = new.fields[0]
    dof_map = field.dof_map
    assert dof_map is not None
    size = dof_map.block_size
    first = team.offset(len(dof_map.numbers))
    own_numbers = range(size * first, size * (first + len(dof_map.numbers)))
    if visitors.cells is None:
        return LinearFunction(new), np.arange(len(own_numbers)), own_numbers

    brought = visitors.brought(first + dof_map.indices.astype(np.int64))
    rows, indices = np.unique(brought, return_inverse=True)
    basis = dof_map.basis
    if isinstance(basis, ElementBasis):
        symmetries = visitors.brought(basis.symmetries)
        basis = replace(
            basis, symmetries=symmetries, orientations=visitors.brought(basis.orientations)
        )
    dof_map = replace(dof_map, indices=indices.reshape(brought.shape), numbers=rows, basis=basis)
    field = replace(field, dof_map=dof_map, vector=np.empty((0, size)))
    arrived = Piecewise(visitors.arrived, (field,), new.value_shape)
    return LinearFunction(arrived), unblock(rows[:, None], size).ravel(), own_numbers


def _sent_home(team: Team, matrix: csr_array, numbers: Array, own_numbers: range) -> csr_array:
    """This rank's entries of all ranks' matrices on arrived DOFs, summed. Collective."""
    entries = matrix.tocoo()
    route, rows = route_to_owners(team, own_numbers, numbers[entries.row])
    columns = route.forward(numbers[entries.col]) - own_numbers.start
    shape = (len(own_numbers), len(own_numbers))
    return coo_array((route.forward(entries.data), (rows, columns)), shape=shape).tocsr()


def _over_cells(left: LinearFunction, right: LinearFunction, cells: Array) -> csr_array:
    """The products of two bases over whole `cells` of their one mesh."""
    mesh = right.source.tables.mesh
    degree = 0
    for function in (left, right):
        degree += max(field.degree for field in function.result.fields)
        # Past the first, a power of q is no polynomial.
        degree += max(max(function.result.powers, default=0) - 1, 0) * QUOTIENT_DEGREE
    products = Products(left, right)
    for shared in whole_cells(
        mesh, cells, reference_rule(mesh.shape, points_per_axis(mesh, degree))
    ):
        products.add(shared)
    return products.matrix()


def _integrals(function: LinearFunction) -> csr_array:
    """The matrix `(m, vector)` to the integral of each output."""
    tables = function.source.tables
    size = function.result.value_size
    one_for_all = DofMap(
        np.zeros((len(tables.cells), 1), np.int32), np.zeros(1, int), 1, size, False
    )
    field = Field("", (size,), 0, False, (Part(size),), dof_map=one_for_all, vector=np.empty(0))
    constants = LinearFunction(Piecewise(tables, (field,), (size,)))
    return _over_cells(constants, function, np.arange(len(tables.cells)))
