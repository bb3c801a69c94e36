"""The linear map from a function's DOFs to a network's values at located points."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.locate.location import Location
from dolfinx_mlp.network.origin import Step, after
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.tables import Tables

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from dolfinx_mlp.network.base import BaseNetwork


def observation_matrix(
    network: BaseNetwork, location: Location, source: Tables, derivatives: tuple[Step, ...]
) -> csr_array:
    """The matrix for a `network` that is the `derivatives` of the tables `source`. Collective."""
    from scipy.sparse import coo_array

    team, hits, description = network._team, location.hits, network._tables.description
    senders, m = np.full(len(location.rows), team.rank), description.value_size
    tickets = location.route.forward(np.column_stack([senders, location.rows, location.weights]))
    senders, rows, weights = tickets[hits.rows].T
    cells, dofs = source.region_cells[hits.regions], source.dofs
    assert dofs is not None
    matrices, kinds = dofs.matrices, dofs.kinds[cells]
    if derivatives:
        distinct, kinds = np.unique(cells, return_inverse=True)
        matrices = _differentiated(source.take(distinct).without_faces(), derivatives)
    basis = nodal_basis(description.shape, description.degree, hits.forms) * weights[:, None]
    matrices = matrices.reshape(-1, basis.shape[1], m, dofs.indices.shape[1])
    entries = np.zeros((len(cells), *matrices.shape[2:]), matrices.dtype)
    for node, column in enumerate(basis.T):
        entries += column[:, None, None] * matrices[kinds, node]
    if description.powers and len(cells) and (quotients := network._evaluator.quotients):
        forms = np.pad(hits.forms.T, ((0, 0), (0, LANES))).copy()
        quotients.divide(np.array(description.powers), np.pad(cells, (0, LANES)), forms, entries)

    home = team.route(senders)
    entries, rows, columns = map(home.forward, (entries, rows.astype(int), dofs.indices[cells]))
    places = np.broadcast_arrays(m * rows[:, None, None] + np.arange(m)[:, None], columns[:, None])
    kept = entries != 0
    triplets = (entries[kept], (places[0][kept], places[1][kept]))
    return coo_array(triplets, shape=(m * len(location.inside), dofs.size)).tocsr()


def _differentiated(tables: Tables, derivatives: tuple[Step, ...]) -> Array:
    """The lattice values `(cells, M, m, n)` of the derivatives of each cell's n basis functions."""
    assert tables.dofs is not None
    columns = tables.dofs.matrices[tables.dofs.kinds].transpose(2, 0, 1)
    functions = (replace(tables, values=column.reshape(tables.values.shape)) for column in columns)
    return np.stack([after(derivatives, function).values for function in functions], axis=3)
