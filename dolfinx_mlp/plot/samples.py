"""The same reference points in every cell, and the network's values there."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.evaluator import Evaluator


def sample_cells(evaluator: Evaluator, forms: Array) -> tuple[Array, Array]:
    """The positions `(cells, p, d)` and the values `(cells, p, m)` at `forms` `(p, F)`."""
    count = len(evaluator.piecewise.tables.cells)
    cells = np.arange(count, dtype=np.int32).repeat(len(forms))
    values = evaluator.in_cells(cells, np.tile(forms, (count, 1)))
    return evaluator.piecewise.tables.mesh.maps.positions(forms), values.reshape(
        count, len(forms), -1
    )
