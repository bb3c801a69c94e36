"""DOLFINx's `MeshTags`, as arrays with a row for each cell that a rank owns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.kernels.groups import group_max
from dolfinx_mlp.mesh.cells import Cells
from dolfinx_mlp.mesh.tags import MAX_TAG, NO_TAG
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.read.compat import cpp_object

Tags: TypeAlias = MeshTags | Sequence[MeshTags | None] | None


def sort_tags(team: Team, tags: Tags, meshes: Sequence[Mesh]) -> list[dict[int, MeshTags]]:
    """For each of the `meshes`, its tags by their dimension. Collective."""
    listed: list[MeshTags | None] = list(tags) if isinstance(tags, list | tuple) else [tags]
    by_mesh: list[dict[int, MeshTags]] = [{} for _ in meshes]
    with team.together():
        for each in listed:
            # DOLFINx's Gmsh reader gives None for a kind of tag that the file lacks.
            if each is None:
                continue
            own = by_mesh[_place_of(each, meshes)]
            if each.dim in own:
                raise InputError(
                    f"tags has two MeshTags of dimension {each.dim} for one mesh. Merge them."
                )
            own[each.dim] = each
    team.check_same([sorted(own) for own in by_mesh], "The dimensions of the tags")
    return by_mesh


def _place_of(tags: MeshTags, meshes: Sequence[Mesh]) -> int:
    """Which of the `meshes` some `tags` belong to."""
    if not isinstance(tags, MeshTags):
        raise InputTypeError(
            f"tags must be MeshTags or a list of those, and holds a {type(tags).__name__}. Make "
            "them with dolfinx.mesh.meshtags."
        )
    is_own = [cpp_object(tags.topology) is cpp_object(mesh.topology) for mesh in meshes]
    if not any(is_own):
        raise InputError(
            "The tags are of another mesh than the function. A submesh, a refined mesh and a mesh "
            "that was read twice each need MeshTags of their own."
        )
    place = is_own.index(True)
    tdim = meshes[place].topology.dim
    if tags.dim not in (tdim, tdim - 1):
        raise InputError(
            f"Some tags are of dimension {tags.dim}, and only those of the cells and the facets "
            f"are kept, of the dimensions {tdim} and {tdim - 1}. Leave them out."
        )
    if tags.dim < tdim and meshes[place].topology.cell_type.name == "prism":
        raise InputError(
            "DOLFINx numbers the two kinds of a prism's facets apart, and its MeshTags do not say "
            "which they mean. Leave the facets' tags out."
        )
    return place


def with_tags(team: Team, cells: Cells, mesh: Mesh, tags: dict[int, MeshTags]) -> Cells:
    """The owned `cells` of a `mesh`, with its `tags` by their dimension. Collective."""
    tdim = cells.shape.dim
    count = len(cells.vertices)
    if tdim in tags:
        cells = replace(cells, cell_tags=_of_all_entities(team, mesh, tags[tdim])[:count])
    if tdim - 1 in tags:
        mesh.topology.create_connectivity(tdim, tdim - 1)
        facets = mesh.topology.connectivity(tdim, tdim - 1).array
        facets = facets.reshape(-1, cells.shape.facet_count)[:count]
        by_form = facets.take(np.argsort(cells.shape.dolfinx_facets), axis=1)
        cells = replace(cells, facet_tags=_of_all_entities(team, mesh, tags[tdim - 1])[by_form])
    return cells


def _of_all_entities(team: Team, mesh: Mesh, tags: MeshTags) -> Array:
    """The tag of each of this rank's cells or facets. Another rank may be alone in holding it."""
    index_map = mesh.topology.index_map(tags.dim)
    owned = np.arange(*index_map.local_range, dtype=np.int64)
    numbers = np.concatenate([owned, np.asarray(index_map.ghosts, np.int64)])
    with team.together():
        values = _checked_values(tags, len(numbers))
    is_tagged = values != NO_TAG
    values = values[is_tagged]

    # Each entity asks for the largest and the least value that any rank has given it.
    keys = np.concatenate([numbers, numbers[tags.indices[is_tagged]]])
    extremes = np.full((len(keys), 2), -np.inf)
    extremes[len(numbers) :] = np.column_stack([values, -values])
    largest, negated_least = Rendezvous(team, keys[:, None]).reduce(extremes, group_max).T
    has_tag = np.isfinite(largest)
    clashes = np.flatnonzero(has_tag & (largest != -negated_least))
    with team.together():
        if len(clashes):
            first = clashes[0]
            raise InputError(
                f"An entity of dimension {tags.dim} has both the tags {-negated_least[first]:.0f} "
                f"and {largest[first]:.0f}. Give each one tag."
            )
    return np.where(has_tag, largest, NO_TAG)[: len(numbers)].astype(np.int32)


def _checked_values(tags: MeshTags, entity_count: int) -> Array:
    values = np.asarray(tags.values, float)
    is_valid = (np.abs(values) <= MAX_TAG) & (values == np.round(values))
    if not is_valid.all():
        raise InputError(
            f"A tag must be a whole number of at most {MAX_TAG}, not {values[~is_valid][0]}. For "
            "other data, convert a DG0 function."
        )
    if ((tags.indices < 0) | (tags.indices >= entity_count)).any():
        raise InputError(
            f"The tags of dimension {tags.dim} name an entity that the mesh does not have. Make "
            "them from this mesh's own indices."
        )
    return values
