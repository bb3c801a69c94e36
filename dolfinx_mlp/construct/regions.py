"""What a construction returns, and the faces that two of them give regions to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.part import Part
from dolfinx_mlp.groups import group_first, group_max
from dolfinx_mlp.mesh.faces import centroids
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.tables import Skeleton


@dataclass(frozen=True)
class Regions:
    """The regions of a part.

    Attributes:
        closed: `(cells, d + 1)`, the facets that belong to each cell's own region.
        face_cells: `(faces,)`, the cell of each face that has a region to itself.
        face_corners: `(faces, d + 1)`, which of that cell's vertices the face has.
        face_values: From the cells' values `(cells, M, m)` to the faces' `(faces, M, m)`.
            Collective. By default a face has its cell's.
    """

    skeleton: Skeleton
    closed: Array
    face_cells: Array | None = None
    face_corners: Array | None = None
    face_values: Callable[[Array], Array] | None = None


def match_faces(part: Part, cells: Array, corners: Array) -> tuple[Rendezvous, Array]:
    """Group the faces `corners` `(n, d + 1)` of `cells` `(n,)` that are one face. Collective.

    Returns:
        The groups, and a flag `(n,)` that is set for one cell of each, whatever the partition.
    """
    vertices = part.cells.take(cells, axis=0)
    faces = Rendezvous(part.team, centroids(part.points, vertices, corners))
    centres = centroids(part.points, vertices)
    return faces, (faces.reduce(centres, group_first) == centres).all(axis=1)


def vertices_of(part: Part, boundary: Array) -> Array:
    """Mark the vertices `(vertices,)` that lie on some rank's facets `boundary`. Collective."""
    facets, marked = part.facets, np.zeros((len(part.points), 1))
    marked[facets.vertices[facets.of_cell[boundary]]] = 1
    rim = np.unique(facets.vertices[facets.of_cell[facets.neighbours < 0]])
    marked[rim] = Rendezvous(part.team, part.points[rim]).reduce(marked[rim], group_max)
    return marked[:, 0] > 0


def claims(closed: Array, corners: Array) -> Array:
    """Whether a region with facets `closed` holds the face `corners`; both are `(..., d + 1)`."""
    return (closed | corners).all(axis=-1)
