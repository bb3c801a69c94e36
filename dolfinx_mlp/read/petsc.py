"""A sparse matrix with rows on each rank, for PETSc's solvers."""

from typing import Any

from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_mlp.ranks.mpi import communicator_of
from dolfinx_mlp.ranks.team import Team


def distributed_matrix(team: Team, rows: csr_array, owned_columns: int | None) -> "PETSc.Mat":
    """The ranks' `rows`, one after the other. By default PETSc spreads the columns. Collective."""
    library: Any = PETSc
    rows.sum_duplicates()
    sizes = (
        (rows.shape[0], library.DECIDE),
        (owned_columns if owned_columns is not None else library.DECIDE, rows.shape[1]),
    )
    arrays = [array.astype(library.IntType) for array in (rows.indptr, rows.indices)]
    arrays.append(rows.data.astype(library.ScalarType))
    matrix = library.Mat().createAIJ(sizes, csr=arrays, comm=communicator_of(team))
    matrix.assemble()
    return matrix
