"""Which cell a point's value comes from."""

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import find_sites, query_among, values_among
from dolfinx_mlp.kernels.groups import group_max
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.fields import field_of_table

NO_CELL = -1


def cell_numbers_at(partition: Partition, x: ArrayLike, within: float) -> Array:
    """See `Network.locate`. Collective."""
    numbers = partition.tables.mesh.cell_numbers
    if numbers is None:
        raise InputError(
            "This network comes from a file of format 1 or 2, which lacks the cells' numbers. "
            "Convert the function and save it again. To learn only which points are in the mesh, "
            "use net.probe(x).inside."
        )
    return labels_at(partition, numbers, x, within)


def labels_at(partition: Partition, labels: Array, x: ArrayLike, within: float) -> Array:
    """The entry of `labels` `(cells,)` for each point, or NO_CELL. Collective."""
    rule = partition.tables.description.rule
    if rule.divides or rule.is_zero:
        return _least_labels(partition, labels, x, within)

    # As the values of a function, the labels come from the same cells as any other's do.
    tables = partition.tables
    own = labels[tables.region_cells] if rule.has_face_values else labels
    field = field_of_table(own.astype(float)[:, None, None], (), 0)
    evaluator = Evaluator(Piecewise(tables, (field,), ()), partition.locator)
    values = values_among(partition, evaluator, query_among(partition, x, np.nan, within), False)
    return np.where(np.isnan(values), NO_CELL, values).astype(np.int64)


def _least_labels(partition: Partition, labels: Array, x: ArrayLike, within: float) -> Array:
    """Where the value on the skeleton is no one cell's, the least label of those that meet."""
    sites = find_sites(partition, x, np.nan, within, in_cells=True)
    location = sites.location
    hits = location.hits
    negated = -labels[hits.regions].astype(float)[:, None]
    on_ranks = location.route.backward(group_max(hits.rows, len(hits.misses), negated))
    least = -group_max(location.rows, len(sites.query.points), on_ranks)[:, 0]
    found = np.where(np.isfinite(least), least, NO_CELL)
    return found.astype(np.int64).reshape(sites.query.leading)
