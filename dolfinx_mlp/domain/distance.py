"""The distance to the boundary, or to tagged facets."""

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array, as_points
from dolfinx_mlp.domain.facets import WHOLE_BOUNDARY, chosen_facets, read_facet_choice
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import off_plane
from dolfinx_mlp.evaluate.sites import locate_among
from dolfinx_mlp.locate.location import nearest_on_any_rank
from dolfinx_mlp.locate.surface import Surface
from dolfinx_mlp.mesh.tags import Tag


def distance(partition: Partition, x: ArrayLike, facets: Tag | None) -> Array:
    """See `Network.distance`. Collective."""
    team = partition.team
    description = partition.tables.description
    dim = description.dim
    with team.together():
        points, leading = as_points(x, description.columns)
    choice = read_facet_choice(partition, facets is None, facets)
    assert choice is not None

    def build_surface() -> Surface:
        is_chosen = chosen_facets(partition, choice).is_chosen
        if not team.any(is_chosen.any()):
            raise InputError(
                "This mesh has no boundary, as a closed surface has none, so there is no distance "
                "to it. Pass facets=tag."
            )
        return Surface.of_facets(partition.tables, is_chosen)

    surface = partition.remembered(("surface", choice), build_surface)
    is_finite = np.isfinite(points).all(axis=1)
    finite = points[is_finite]
    sought = np.ascontiguousarray(finite[:, :dim])
    reach = np.full(len(sought), np.inf)
    nearest = nearest_on_any_rank(team, partition.directory, surface.nearest, sought, reach)[:, 1:]

    is_beside = off_plane(finite, description)
    heights = (finite[:, dim:] - description.padding[: finite.shape[1] - dim]) * is_beside[:, None]
    lengths = np.hypot.reduce(np.hstack([nearest - sought, heights]), axis=1, initial=0)
    if choice == WHOLE_BOUNDARY:
        is_inside = locate_among(partition, sought, mean=False).inside & ~is_beside
        lengths[is_inside] *= -1

    distances = np.where(np.isnan(points).any(axis=1), np.nan, np.inf)
    # Adding zero turns -0.0 into 0.0.
    distances[is_finite] = lengths + 0.0
    return distances.reshape(leading)
