"""The facets that make up a mesh's boundary."""

import numpy as np

from dolfinx_mlp.arrays import Array, as_flag
from dolfinx_mlp.errors import InputTypeError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import locate_among
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.mesh.faces import face_centroids
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.tolerances import NUDGE_ZONES


def as_boundary_flag(boundary: object) -> bool:
    """The option `boundary`, which a user may take for a way to choose some facets."""
    try:
        return as_flag(boundary, "boundary")
    except InputTypeError as error:
        raise InputTypeError(
            f"{error} True gives the whole boundary; for a part, choose among its points."
        ) from None


def boundary_facets(partition: Partition) -> Array:
    """Which facets `(cells, F)` have no other cell beyond them, on any rank. Collective."""
    tables = partition.tables
    description = tables.description
    shape = description.shape
    facets = tables.mesh.facets()
    # Three bars or sheets may meet in a facet, and two of them are then taken for neighbours.
    cells, places = np.nonzero((facets.neighbours < 0) | (description.codim > 0))
    supports = places[:, None] != np.arange(shape.facet_count)
    names = face_centroids(shape, tables.points, tables.cells[cells], supports)
    counts = Rendezvous(partition.team, names).reduce(np.ones((len(names), 1)), group_sum)
    is_alone = counts[:, 0] == 1
    cells = cells[is_alone]
    places = places[is_alone]

    # These cells may meet at hanging nodes, where facets have a cell beyond and no twin.
    if not description.codim and (description.rule.divides or not description.has_layers):
        maps = tables.mesh.maps
        inward = facets.normals[facets.of_cell[cells, places]]
        inward *= np.sign(facets.heights[cells, places])[:, None]
        distances = NUDGE_ZONES * tables.dead_zones()[cells, places]
        beyond = maps.at_forms(cells, maps.facet_centres[places]) - distances[:, None] * inward
        is_open = ~locate_among(partition, beyond, mean=False).inside
        cells = cells[is_open]
        places = places[is_open]

    is_boundary = np.zeros(facets.neighbours.shape, bool)
    is_boundary[cells, places] = True
    return is_boundary
