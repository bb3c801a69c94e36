"""Some facets or cells of a mesh, and the search for their nearest point."""

from collections import defaultdict
from typing import Self

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.threads import in_pieces
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.mesh.nearest import Simplices, distances_to, nearest_of, no_candidates
from dolfinx_mlp.mesh.patches import Patches
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tolerances import BOUND_MARGIN

# A nearest point takes about as long as locating this many.
NEAREST_COST = 32


class Surface:
    """Faces of a rank's cells. They need not be closed, connected or on the boundary.

    Args:
        faces: Pairs of some cells `(n,)`, and the support `(F,)` of a face of theirs.
    """

    def __init__(self, tables: Tables, faces: list[tuple[Array, Array]]) -> None:
        shape = tables.description.shape
        degree = tables.description.geometry_degree or 1
        by_shape: dict[Shape, list[Array]] = defaultdict(list)
        for cells, support in faces:
            if len(cells):
                nodes = tables.mesh.cell_nodes(cells).take(
                    shape.face_positions(degree, support), axis=1
                )
                by_shape[shape.face(support).reduced()].append(nodes)

        self._parts: list[Simplices | Patches] = []
        for face, groups in by_shape.items():
            nodes = np.concatenate(groups)
            is_straight = tables.mesh.nodes is None or face.dim == 0
            if is_straight:
                self._parts.append(Simplices(face, nodes))
            else:
                self._parts.append(Patches(Maps(face, degree, nodes)))

    @classmethod
    def of_facets(cls, tables: Tables, chosen: Array) -> Self:
        """The facets that are true in `chosen` `(cells, F)`."""
        supports = ~np.eye(chosen.shape[1], dtype=bool)
        return cls(tables, list(zip(map(np.flatnonzero, chosen.T), supports, strict=True)))

    @classmethod
    def of_cells(cls, tables: Tables) -> Self:
        """All cells of a mesh of curves or shells."""
        whole = np.ones(tables.description.shape.facet_count, bool)
        return cls(tables, [(np.arange(len(tables.cells)), whole)])

    def nearest(self, x: Array, reach: Array) -> Array:
        """The candidates of `mesh.nearest` for finite `x` `(n, d)`, on either side of the faces.

        A point has none if the faces are further than its `reach` `(n,)`, which may be infinite.

        Raises:
            dolfinx_mlp.Error: The search on a curved face has given up.
        """
        pieces = in_pieces(lambda piece: self._search(x[piece], reach[piece]), len(x), NEAREST_COST)
        return np.concatenate(pieces)

    def _search(self, x: Array, reach: Array) -> Array:
        best = no_candidates(x)
        for place, part in enumerate(self._parts):
            if place == 0:
                best = part.nearest(x, reach)
                continue
            # A prism has two kinds of facet. What the first has given limits the second search.
            limits = np.fmin(reach, (1 + BOUND_MARGIN) * distances_to(best, x))
            candidates = np.vstack([best, part.nearest(x, limits)])
            best = nearest_of(x, np.tile(np.arange(len(x)), 2), candidates)

        # Beyond the reach nothing was searched, so a candidate there need not be the nearest.
        limited = np.flatnonzero(reach < np.inf)
        beyond = limited[distances_to(best[limited], x[limited]) > reach[limited]]
        best[beyond] = no_candidates(x[beyond])
        return best
