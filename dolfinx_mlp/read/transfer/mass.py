"""Solving with a mass matrix, to rounding in each field whatever its size."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.ranks.ghosts import route_to_owners
from dolfinx_mlp.ranks.mpi import communicator_of
from dolfinx_mlp.read.dofs import cell_dofs
from dolfinx_mlp.read.elements import part_functionals
from dolfinx_mlp.read.petsc import distributed_matrix
from dolfinx_mlp.read.transfer.target import Target
from dolfinx_mlp.tolerances import SOLVED

# Lagrange elements take about twenty, and Nédélec elements on stretched cells some hundreds.
MAX_ITERATIONS = 20_000


class MassSolver:
    """For the sum of each rank's `matrix`, which is on its vector of the `target`. Collective."""

    def __init__(self, target: Target, matrix: csr_array) -> None:
        library: Any = PETSc
        self._team = target.team
        # Python cannot free parallel objects when it drops them, since the ranks do so apart.
        library.garbage_cleanup(communicator_of(target.team))
        self._matrix = distributed_matrix(
            target.team, _owned_rows(target, matrix), target.owned_count
        )
        self._matrix.setOption(library.Mat.Option.SPD, True)
        self._diagonal = self._matrix.getDiagonal().array.real.copy()
        self._solver = library.KSP().create(self._matrix.comm)
        self._solver.setOperators(self._matrix)
        self._solver.setType("cg")
        self._solver.getPC().setType("bjacobi")
        self._solver.setTolerances(rtol=SOLVED, atol=0, max_it=MAX_ITERATIONS)
        self._solver.setUp()
        self._solution = self._matrix.createVecRight()
        self._right_side = self._matrix.createVecLeft()
        self._groups = _independent_groups(target)

    def __call__(self, loads: Array) -> Array:
        """The owned DOFs for these `loads` on them."""
        if self._team.any(np.iscomplexobj(loads)):
            return self._solve(loads.real) + 1j * self._solve(loads.imag)
        return self._solve(loads)

    def _solve(self, loads: Array) -> Array:
        # No entry of the matrix joins two groups, so each may be brought to the size one.
        sizes = np.abs(loads / self._diagonal)
        largest = self._team.allreduce([sizes[own].max(initial=0) for own in self._groups], "max")
        if not largest.any():
            return np.zeros(len(loads))
        scales = np.ones(len(loads))
        for own, size in zip(self._groups, largest, strict=True):
            scales[own] = size or 1
        self._right_side.array[:] = loads / scales
        self._solver.solve(self._right_side, self._solution)
        if self._solver.getConvergedReason() <= 0:
            raise InputError(
                f"The projection has given up after {self._solver.getIterationNumber()} steps: "
                "the mass matrix of V is nearly singular. Mend its thinnest cells, or use a "
                "discontinuous space."
            )
        return self._solution.array.real * scales


def _owned_rows(target: Target, matrix: csr_array) -> csr_array:
    """The rows of this rank's DOFs with what all ranks add, and with global columns."""
    if target.team.size == 1:
        return matrix
    layout = target.layout
    count = target.owned_count
    numbers = np.concatenate([np.arange(layout.owned.start, layout.owned.stop), layout.ghosts])
    shape = (count, layout.dof_count)
    own = matrix[:count]
    theirs = matrix[count:].tocoo()
    route, rows = route_to_owners(target.team, layout.owned, layout.ghosts[theirs.row])
    arrived = (route.forward(theirs.data), (rows, route.forward(numbers[theirs.col])))
    own = csr_array((own.data, numbers[own.indices], own.indptr), shape=shape)
    return own + coo_array(arrived, shape=shape).tocsr()


def _independent_groups(target: Target) -> list[Array]:
    """The owned DOFs of each part, and in a blocked part those of each component."""
    groups = []
    for part in target.parts:
        dofs = cell_dofs(part.function_space)
        block_size = part_functionals(part.ufl_element()).block_size
        for place in range(block_size):
            own = dofs[:, place::block_size]
            groups.append(own.ravel()[target.last_places(own)])
    return groups
