"""Pieces of cells as they lie in boxes, and where to cut them so that they leave those less.

A position is a share of the way across a box along each axis. It goes along with a piece's
controls if the cells are curved, and else with its corners, which are fewer.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.halving import CUT, Pieces, edge_directions, neighbours_along
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tolerances import BOX_MARGIN


class Placed(NamedTuple):
    """Where some pieces lie. They come last in each array, since NumPy is quick along that axis.

    Attributes:
        hulls: `(p, d, n)`, points whose hulls hold them.
        corners: `(V, d, n)`.
        zones: `(d, n)`, the dead zone.
    """

    shape: Shape
    hulls: Array
    corners: Array
    zones: Array

    @classmethod
    def of(
        cls, shape: Shape, degree: int, is_curved: bool, pieces: Pieces, zones: Array
    ) -> "Placed":
        points = (pieces.controls if is_curved else pieces.corners)[:, :, -len(zones) :]
        hulls = np.ascontiguousarray(points.transpose(1, 2, 0))
        at_corners = shape.positions(degree, degree * shape.at_vertices)
        return cls(shape, hulls, hulls[at_corners] if is_curved else hulls, zones)

    def take(self, rows: Array) -> "Placed":
        corners = self.corners[:, :, rows]
        hulls = corners if self.hulls is self.corners else self.hulls[:, :, rows]
        return Placed(self.shape, hulls, corners, self.zones[:, rows])

    def are_apart(self) -> Array:
        """Which `(n,)` have no point in their boxes."""
        is_below = self.hulls.max(axis=0) < -self.zones
        is_above = self.hulls.min(axis=0) > 1 + self.zones
        return (is_below | is_above).any(axis=0)

    def reaches(self) -> Array:
        """How far `(n,)` each may be from the middle of its box."""
        return np.abs(self.hulls - 0.5).max(axis=(0, 1), initial=0)

    def heights(self) -> Array:
        """`(V, 2d, n)`: by how many margins each corner is past the margin around each face.

        A piece that is cut off at a margin is plainly apart from its box.
        """
        margins = np.maximum(BOX_MARGIN, 4 * self.zones)
        return np.concatenate([-self.corners / margins, (self.corners - 1) / margins], axis=1) - 1

    def next_cuts(self) -> tuple[Array, Array]:
        """For `halve`: where each piece leaves its box, or else across its longest edge."""
        all_heights = self.heights()
        faces = all_heights.max(axis=0).argmax(axis=0)
        heights = np.take_along_axis(all_heights, faces[None, None], axis=1)[:, 0]
        lengths = []
        gains = []
        cuts = []
        for start, end in edge_directions(self.shape):
            behind, ahead = neighbours_along(self.shape, 1, start, end)
            edges = self.corners[ahead] - self.corners[behind]
            lengths.append(np.square(edges).sum(axis=(0, 1)) / len(edges))
            is_rising = heights[ahead].sum(axis=0) > heights[behind].sum(axis=0)
            inner = np.where(is_rising, heights[behind], heights[ahead])
            outer = np.where(is_rising, heights[ahead], heights[behind])
            # All edges of a direction are cut alike, and the last of them to leave the box decides.
            kept = (inner / np.minimum(inner - outer, -1)).max(axis=0)
            cuts.append(np.where(is_rising, kept, 1 - kept))
            gains.append(np.minimum(outer.min(axis=0), -inner.min(axis=0)))
        leaves = np.max(gains, axis=0) > 0.5
        directions = np.where(leaves, np.argmax(gains, axis=0), np.argmax(lengths, axis=0))
        return directions, np.where(leaves, np.array(cuts)[directions, np.arange(len(leaves))], CUT)
