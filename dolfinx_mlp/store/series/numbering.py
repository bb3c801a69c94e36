"""One numbering for one mesh of a series.

DOLFINx numbers a submesh or a refined mesh by its partition. So a restart on other ranks takes
the numbers that the series has for that mesh, and its tags too if it brings none.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import as_keys, hash_rows
from dolfinx_mlp.mesh.input_nodes import InputNodes, node_hashes
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.ranks.twins import Twins, find_twins

CHUNK_CELLS = 2**14


def cell_hashes(mesh: Mesh) -> Array:
    """A hash `(cells,)` of each cell's nodes."""
    hashes = np.empty(len(mesh.cells), np.uint64)
    for start in range(0, len(hashes), CHUNK_CELLS):
        chunk = slice(start, start + CHUNK_CELLS)
        nodes = mesh.cell_nodes(chunk)
        hashes[chunk] = hash_rows(as_keys(nodes.reshape(len(nodes), -1)), 0)
    return hashes


def numbered_like(team: Team, mesh: Mesh, earlier: Mesh) -> Mesh:
    """`mesh`, with all that it can take from an `earlier` partition of its cells. Collective."""
    twins = find_twins(team, cell_hashes(mesh), cell_hashes(earlier))
    if twins is None or earlier.cell_numbers is None:
        return mesh
    mesh = replace(mesh, cell_numbers=twins.fetch(earlier.cell_numbers))
    if mesh.input_nodes is None or earlier.input_nodes is None:
        return mesh
    mesh = replace(
        mesh, input_nodes=_nodes_like(team, mesh.input_nodes, earlier.input_nodes, twins)
    )
    if mesh.cell_tags is not None or mesh.facet_tags is not None:
        return mesh
    return replace(
        mesh,
        cell_tags=None if earlier.cell_tags is None else twins.fetch(earlier.cell_tags),
        facet_tags=None if earlier.facet_tags is None else twins.fetch(earlier.facet_tags),
        tag_names=earlier.tag_names,
    )


def _nodes_like(team: Team, nodes: InputNodes, earlier: InputNodes, twins: Twins) -> InputNodes:
    """The `nodes` with their `earlier` numbers, unless they are others, as after a crack grew."""
    kinds = [(each.layout.node_count, each.layout.piece_starts) for each in (nodes, earlier)]
    if kinds[0] != kinds[1]:
        return nodes
    rows = _by_coordinates(nodes)
    wanted = twins.fetch(earlier.numbers.take(_by_coordinates(earlier)))
    numbers = np.empty(len(nodes.numbers), np.int64)
    numbers[rows] = wanted
    pairs = np.column_stack([nodes.numbers, numbers])
    counts = {Rendezvous(team, keys).total for keys in (pairs, pairs[:, :1], pairs[:, 1:])}
    if team.any((numbers.take(rows) != wanted).any()) or len(counts) > 1:
        return nodes
    return replace(nodes, numbers=numbers)


def _by_coordinates(nodes: InputNodes) -> Array:
    """Each cell's rows `(cells, G)`, in an order that depends on their coordinates alone."""
    hashes = node_hashes(nodes.coordinates).take(nodes.cells)
    return np.take_along_axis(nodes.cells, np.argsort(hashes, axis=1), axis=1)
