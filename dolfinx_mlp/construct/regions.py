"""What a construction is asked for and what it returns, and the faces that some give regions to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.kernels.groups import group_first, group_max
from dolfinx_mlp.mesh.faces import centroids, face_centroids
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.tables import CLOSED, ON_PLANE, OPEN
from dolfinx_mlp.tables.fields import Part

SkeletonData = Callable[[Array, Array], ArrayLike]
# From the cells' values `(cells, M, m)` and their parts, to the faces' values `(faces, M, m)`.
FaceValues = Callable[[Array, tuple[Part, ...]], Array]


class Request(NamedTuple):
    """The polynomials that the hidden layers must serve, and the user's options."""

    degree: int
    value_shape: tuple[int, ...]
    construction: str
    basis: str
    skeleton: SkeletonData | None


@dataclass(frozen=True)
class Regions:
    """The regions of a rank's cells.

    Attributes:
        skeleton: The name of the rule that they follow, from `tables.description.RULES`.
        closed: `(cells, F)`, the facets that belong to each cell's own region.
        face_cells: `(faces,)`, ascending: the cell of each face that has a region to itself.
        face_supports: `(faces, F)`, which face of that cell it is.
        face_values: Collective. By default a face has its cell's values.
        radii, owns: As in `Tables`, if the rule has guards.
    """

    skeleton: str
    closed: Array
    face_cells: Array | None = None
    face_supports: Array | None = None
    face_values: FaceValues | None = None
    radii: Array | None = None
    owns: Array | None = None

    def listed(self) -> tuple[Array, Array]:
        """`face_cells` and `tests`, as in `Tables`."""
        tests = np.where(self.closed, np.int8(CLOSED), np.int8(OPEN))
        if self.face_cells is None or self.face_supports is None:
            return np.empty(0, np.int32), tests
        face_tests = np.where(self.face_supports, np.int8(OPEN), np.int8(ON_PLANE))
        return self.face_cells.astype(np.int32), np.concatenate([tests, face_tests])


class Construction(NamedTuple):
    """A way to choose regions.

    Attributes:
        needs_conforming: Whether the cells must meet face to face.
        covers_boundary: Whether the layers are right on the boundary too.
        takes_skeleton: Whether it uses the option `skeleton`.
        not_embedded, not_mapped: Why it cannot serve such cells; nothing if it can.
        where_cells_cross: The construction that takes over where embedded cells cross, as the
            braces of a truss do.
    """

    regions: Callable[[LocalMesh, Request], Regions]
    needs_conforming: bool = True
    covers_boundary: bool = True
    takes_skeleton: bool = False
    not_embedded: str = ""
    not_mapped: str = ""
    where_cells_cross: str = ""


def match_faces(mesh: LocalMesh, cells: Array, supports: Array) -> tuple[Rendezvous, Array]:
    """Group the faces `supports` `(n, F)` of `cells` `(n,)` that are one face. Collective.

    Returns:
        The groups, and a flag `(n,)` that is set for one cell of each, whatever the partition.
    """
    vertices = mesh.cells.take(cells, axis=0)
    faces = Rendezvous(mesh.team, face_centroids(mesh.shape, mesh.points, vertices, supports))
    centres = centroids(mesh.points, vertices)
    return faces, (faces.reduce(centres, group_first) == centres).all(axis=1)


def vertices_of(mesh: LocalMesh, boundary: Array) -> Array:
    """Mark the vertices `(vertices,)` that lie on some rank's facets `boundary`. Collective."""
    facets = mesh.facets
    marked = np.zeros((len(mesh.points), 1))
    marked[facets.vertices[facets.of_cell[boundary]]] = 1
    rim = np.unique(facets.unpaired())
    marked[rim] = Rendezvous(mesh.team, mesh.points[rim]).reduce(marked[rim], group_max)
    return marked[:, 0] > 0


def claims(closed: Array, supports: Array) -> Array:
    """Whether a region with facets `closed` holds the face `supports`; both are `(..., F)`."""
    return (closed | supports).all(axis=-1)
