"""From a network back to its DOLFINx mesh and tags. No rank holds more than a share of them."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.domain.boundary import most_cells_at_a_facet
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.mesh import mesh as own_mesh
from dolfinx_mlp.mesh.tags import NO_TAG
from dolfinx_mlp.ranks.mpi import are_congruent, communicator_of, team_of
from dolfinx_mlp.ranks.numbering import ClosedUp
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import create_mesh
from dolfinx_mlp.read.descriptions import basix_element

FEW_CELLS = 256


class MeshData(NamedTuple):
    """A DOLFINx mesh and its tags. Those that the network lacks are None."""

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None


def rebuild_mesh(partition: Partition, comm: object) -> MeshData:
    """See `Network.to_mesh`. Collective on `comm`."""
    team = team_of(comm)
    mesh = partition.tables.mesh
    with team.together():
        _check(partition, comm)
    links = _links(partition)
    if partition.team.size < team.size:
        mesh = _share_of(team, mesh)
    nodes = mesh.input_nodes
    assert nodes is not None and mesh.cell_numbers is not None

    # DOLFINx numbers the cells and the nodes by their places in the ranks' input.
    cells = ClosedUp(team, mesh.cell_numbers)
    if cells.total != team.total(len(mesh.cells)):
        raise InputError(
            "The cells of straighten() have no numbers of their own. Take the mesh from the "
            "network that it was made of."
        )
    new_nodes = ClosedUp(team, nodes.numbers)
    dtype = np.dtype(np.float32 if nodes.layout.is_single else np.float64)
    element = basix_element(nodes.layout.element, mesh.shape.dolfinx_name, dtype)
    domain = create_mesh(
        comm,
        cells.stretch_of(new_nodes.numbers.take(nodes.cells)),
        new_nodes.stretch_of(nodes.coordinates).astype(dtype),
        ufl.Mesh(element),
        links,
    )

    cell_tags = None
    facet_tags = None
    numbers = np.asarray(domain.topology.original_cell_index, np.int64)
    tdim = mesh.shape.dim
    if mesh.cell_tags is not None:
        values = cells.look_up(mesh.cell_tags, numbers)
        cell_tags = _tags(domain, tdim, np.arange(len(values)), values, "cell_tags")
    if mesh.facet_tags is not None:
        values = cells.look_up(mesh.facet_tags_as_given(), numbers).ravel()
        domain.topology.create_connectivity(tdim, tdim - 1)
        domain.topology.create_connectivity(tdim - 1, tdim)
        facets = domain.topology.connectivity(tdim, tdim - 1).array
        facet_tags = _tags(domain, tdim - 1, facets, values, "facet_tags")
    return MeshData(domain, cell_tags, facet_tags)


def _check(partition: Partition, comm: object) -> None:
    mesh = partition.tables.mesh
    nodes = partition.require_input_nodes()
    if partition.team.size > 1 and not are_congruent(communicator_of(partition.team), comm):  # type: ignore[arg-type]
        raise InputError(
            f"This network is spread over {partition.team.size} ranks, and comm has others. Pass "
            "its own communicator, or load it on the new one."
        )
    if mesh.shape.dim > 3 or nodes.layout.gdim > 3:
        raise InputError("DOLFINx has at most three coordinates. For the arrays, use net.mesh.")
    if mesh.is_in_pieces:
        raise InputError(
            "This network is a list of pieces on several meshes. Make a mesh yourself, and pass a "
            "space on it to to_function()."
        )
    if nodes.vertex_numbers is not None:
        raise InputError(
            "The mesh is periodic, and DOLFINx cannot make such a one from nodes and cells. Make "
            "it as you did before, and pass it to to_function()."
        )


def _links(partition: Partition) -> int:
    """The most cells that meet in a facet. Collective."""
    mesh = partition.tables.mesh
    if mesh.shape.dim == mesh.points.shape[1]:
        # Solid cells meet in pairs, and a few of them nearly always show that some do.
        few = mesh.take(np.arange(min(len(mesh.cells), FEW_CELLS)))
        if partition.team.any(most_cells_at_a_facet(Team(), few) > 1):
            return 2
    return most_cells_at_a_facet(partition.team, mesh)


def _share_of(team: Team, mesh: own_mesh.Mesh) -> own_mesh.Mesh:
    """This rank's share of a mesh that each rank has whole."""
    count = len(mesh.cells)
    team.check_same(count, "The number of the network's cells")
    return mesh.take(
        np.arange(count * team.rank // team.size, count * (team.rank + 1) // team.size)
    )


def _tags(domain: Mesh, dim: int, entities: Array, values: Array, name: str) -> MeshTags:
    """Those of the `entities` `(n,)`, some of which come twice or have no tag."""
    is_tagged = values != NO_TAG
    tagged, first = np.unique(entities[is_tagged], return_index=True)
    tags = meshtags(domain, dim, tagged.astype(np.int32), values[is_tagged][first])
    tags.name = name
    return tags
