"""Rows with a fixed number of slots, as SciPy's matrices."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_mlp.arrays import Array


def sparse_rows(weights: Array, columns: Array, n1: int) -> csr_array:
    """The matrix `(n2, n1)` with `weights` at `columns`, both `(n2, slots)`, without its zeros."""
    kept = weights != 0
    starts = np.concatenate([[0], kept.sum(axis=1).cumsum()])
    index_type = np.int32 if starts[-1] < 2**31 else np.int64
    arrays = (weights[kept], columns[kept].astype(index_type), starts.astype(index_type))
    matrix = csr_array(arrays, shape=(len(weights), n1))
    matrix.sort_indices()
    return matrix
