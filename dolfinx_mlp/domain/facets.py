"""The facets that a user chooses: the boundary, or those with some tags."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array, as_flag
from dolfinx_mlp.domain.boundary import boundary_of, same_facets
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.kernels.groups import group_first, group_max, group_sum
from dolfinx_mlp.mesh.tags import NO_TAG, Tag

# The tags of some facets, ascending; or none for the whole boundary.
FacetChoice = tuple[int, ...]
WHOLE_BOUNDARY: FacetChoice = ()


class ChosenFacets(NamedTuple):
    """Flags `(cells, F)`.

    Attributes:
        is_chosen: Set for one cell of each facet, on one rank: the cell that its normal leaves.
        has_no_side: Whether the facet is between cells with the same tag.
    """

    is_chosen: Array
    has_no_side: Array


def read_facet_choice(
    partition: Partition, boundary: object, facets: Tag | None
) -> FacetChoice | None:
    """What a user's options choose; None for the cells. Collective."""
    team = partition.team
    with team.together():
        try:
            is_boundary = as_flag(boundary, "boundary")
        except InputTypeError as error:
            raise InputTypeError(
                f"{error} True gives the whole boundary; for a tagged part, pass facets=tag."
            ) from None
        if is_boundary and facets is not None:
            raise InputError("Pass boundary=True for all of it, or facets=tag, and not both.")
    team.check_same((is_boundary, facets is not None), "boundary and facets")
    if facets is None:
        return WHOLE_BOUNDARY if is_boundary else None
    return partition.find_tags("facet", facets)


def chosen_facets(partition: Partition, choice: FacetChoice) -> ChosenFacets:
    """Collective the first time."""
    return partition.remembered(("facets", choice), lambda: _choose(partition, choice))


def _choose(partition: Partition, choice: FacetChoice) -> ChosenFacets:
    mesh = partition.tables.mesh
    has_no_side = np.zeros((len(mesh.cells), mesh.shape.facet_count), bool)
    if choice == WHOLE_BOUNDARY:
        return ChosenFacets(boundary_of(partition).is_outer, has_no_side)

    assert mesh.cell_numbers is not None
    is_tagged = np.isin(tags_on_both_sides(partition), choice)
    # On a seam, each piece may have a tag of its own.
    cells, places = np.nonzero(is_tagged | boundary_of(partition).is_seam)
    groups = same_facets(partition, cells, places)
    is_wanted = groups.reduce(is_tagged[cells, places, None].astype(float), group_max)[:, 0] > 0
    cell_tags = np.zeros(len(cells)) if mesh.cell_tags is None else mesh.cell_tags[cells]
    # The cells that `straighten` cuts from one have one number.
    ranking = np.column_stack([cell_tags, mesh.cell_numbers[cells], cells, places]).astype(float)
    first = groups.reduce(ranking, group_first)
    has_lowest_tag = (first[:, :1] == ranking[:, :1]).astype(float)

    is_chosen = np.zeros_like(has_no_side)
    is_chosen[cells, places] = is_wanted & (first == ranking).all(axis=1)
    has_no_side[cells, places] = groups.reduce(has_lowest_tag, group_sum)[:, 0] > 1
    return ChosenFacets(is_chosen, has_no_side)


def tags_on_both_sides(partition: Partition) -> Array:
    """The facets' tags `(cells, F)`. On a seam, a piece without one has the other's. Collective."""
    mesh = partition.tables.mesh
    assert mesh.facet_tags is not None
    if not mesh.is_in_pieces:
        return mesh.facet_tags
    cells, places = np.nonzero(boundary_of(partition).is_seam)
    own = mesh.facet_tags[cells, places]
    offered = np.where(own == NO_TAG, -np.inf, own)[:, None]
    largest = same_facets(partition, cells, places).reduce(offered, group_max)[:, 0]
    tags = mesh.facet_tags.copy()
    tags[cells, places] = np.where((own == NO_TAG) & np.isfinite(largest), largest, own)
    return tags
