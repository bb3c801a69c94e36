"""One numbering for one mesh of a series.

DOLFINx numbers a submesh or a refined mesh by its partition. So a restart on other ranks takes
the numbers that the series has for that mesh, and its tags too if it brings none.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import as_keys, group_max, hash_rows
from dolfinx_mlp.mesh.input_nodes import InputNodes
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Route, Team

CHUNK_CELLS = 2**14


def cell_hashes(mesh: Mesh) -> Array:
    """A hash `(cells,)` of each cell's nodes."""
    hashes = np.empty(len(mesh.cells), np.uint64)
    for start in range(0, len(hashes), CHUNK_CELLS):
        chunk = slice(start, start + CHUNK_CELLS)
        nodes = mesh.cell_nodes(chunk)
        hashes[chunk] = hash_rows(as_keys(nodes.reshape(len(nodes), -1)), 0)
    return hashes


class Twins(NamedTuple):
    """The way from each cell of one mesh to the same cell of another partition of it.

    Attributes:
        wanted: The other's cells on this rank that the `route` brings requests for.
    """

    route: Route
    wanted: Array

    def fetch(self, rows: Array) -> Array:
        """For each cell of the first mesh, its twin's among the other's `rows`. Collective."""
        return self.route.backward(rows[self.wanted])


def find_twins(team: Team, one: Mesh, other: Mesh) -> Twins | None:
    """None if some cells coincide, so that they cannot be matched. Collective."""
    count = len(one.cells)
    hashes = np.concatenate([cell_hashes(one), cell_hashes(other)])
    groups = Rendezvous(team, hashes.view(np.int64)[:, None])
    if groups.total != team.total(count):
        return None
    homes = np.full((len(hashes), 2), -1.0)
    homes[count:, 0] = team.rank
    homes[count:, 1] = np.arange(len(hashes) - count)
    ranks, places = groups.reduce(homes, group_max)[:count].astype(np.int32).T
    route = team.route(ranks)
    return Twins(route, route.forward(places))


def numbered_like(team: Team, mesh: Mesh, earlier: Mesh) -> Mesh:
    """`mesh`, with all that it can take from an `earlier` partition of its cells. Collective."""
    twins = None if earlier.cell_numbers is None else find_twins(team, mesh, earlier)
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
    coordinates = np.pad(nodes.coordinates, ((0, 0), (0, max(3 - nodes.layout.gdim, 0))))
    hashes = hash_rows(as_keys(coordinates), 0).take(nodes.cells)
    return np.take_along_axis(nodes.cells, np.argsort(hashes, axis=1), axis=1)
