"""The cells of one mesh, sent to the ranks whose cells of another they may meet."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.team import Route
from dolfinx_mlp.tables import Description, Tables
from dolfinx_mlp.tables.factored import without_layers


class Visit(NamedTuple):
    """Its calls are collective.

    Attributes:
        cells: `(sent,)`, the cell that goes each way of the `route`; None if all stay here.
        arrived: The cells that have come to this rank.
    """

    route: Route
    cells: Array | None
    arrived: Tables

    def brought(self, rows: Array) -> Array:
        """The `rows` `(cells, ...)` of the cells that have arrived."""
        return rows if self.cells is None else self.route.forward(rows.take(self.cells, axis=0))

    def summed(self, numbers: Array, count: int) -> Array:
        """For each of this rank's `count` cells, the sum of the `numbers` that its hosts have."""
        if self.cells is None:
            return numbers
        return np.bincount(self.cells, self.route.backward(numbers), minlength=count)


def visit(hosts: Partition, tables: Tables) -> Visit:
    """Send the cells of the `tables`. Collective."""
    if hosts.team.size == 1:
        return Visit(Route(), None, tables)
    cells, ranks = hosts.directory.holders(tables.cell_boxes())
    way = Visit(hosts.team.route(ranks), cells, tables)
    mesh = tables.mesh
    points, vertices = unshared(way.brought(mesh.points[mesh.cells]))
    nodes = None if mesh.nodes is None else way.brought(mesh.nodes)
    arrived = Mesh(mesh.shape, points, vertices, mesh.degree, nodes)
    return way._replace(arrived=without_layers(tables.description, arrived))


def check_same_space(first: Description, second: Description, names: tuple[str, str]) -> None:
    """Refuse two meshes that fill different spaces."""
    if first.dim != second.dim:
        raise InputError(
            f"Meshes of different dimensions cannot be cut: {names[0]} has {first.dim}, and "
            f"{names[1]} has {second.dim}. Compare or interpolate their values at points."
        )
    gaps = np.abs(first.padding - second.padding)
    if (gaps > max(first.flatness, second.flatness)).any():
        raise InputError(
            f"The flat meshes of {names[0]} and {names[1]} lie at different heights, "
            f"{first.padding.tolist()} and {second.padding.tolist()}. Move one onto the other."
        )
