"""The walk of `locate.walk`, on tensors: from a nearby cell, across the facet that fails most.

It only ever finds that a point is plainly inside a cell. Every other point goes on to the lists of
`buckets`. So its arrays change no value, and checkpoints need not hold them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import Coordinates, Ops, Tensor, Tensors, affine_maps, as_rows
from dolfinx_mlp.export.search.buckets import bucket_in_grid
from dolfinx_mlp.locate.seeds import EMPTY, Outlines, Seeds, build_seeds
from dolfinx_mlp.mesh.boxes import unshared
from dolfinx_mlp.mesh.facets import Facets
from dolfinx_mlp.tables import Tables

# The names of the walk's arrays start with this.
PREFIX = "walk_"
# Hardly one point in a thousand needs more steps than this.
STEPS = 6
# Rough walls leave gaps in which a point circles, and Newton's method takes the last steps anyway.
ROUGH_STEPS = 4


@dataclass(frozen=True)
class Walk:
    """Seeds in nested grids of this many `levels`, among cells with `facet_count` facets."""

    dim: int
    facet_count: int
    levels: int

    def find(
        self,
        ops: Ops,
        arrays: Tensors,
        y: Coordinates,
        reach: Tensor | float,
        otherwise: Callable[[Coordinates], Tensor] | None,
    ) -> Tensor:
        """The cell `(n,)` of each of the points `y`, or else what `otherwise` gives for it.

        Without that function, a point stays in the cell where its steps have run out.
        """
        # Mapped cells have no walls of their own, but only rough ones.
        walls = arrays["walls" if "walls" in arrays else "walk_walls"]

        def depths_in(cells: Tensor, y: Coordinates) -> tuple[list[Tensor], Tensor]:
            depths = affine_maps(ops, ops.take(walls, cells), self.facet_count, y)
            return depths, reduce(ops.minimum, depths) <= reach

        def walk_on(steps_left: int, cells: Tensor, *rows: Tensor) -> Coordinates:
            y = rows[: self.dim]
            depths = list(rows[self.dim :])
            if steps_left <= 0 and otherwise:
                return [otherwise(y)]
            for _ in range(ops.steps_together):
                cells = self.across(ops, arrays, cells, depths, reach)
                depths, is_lost = depths_in(cells, y)
            steps_left -= ops.steps_together
            if steps_left <= 0 and not otherwise:
                return [cells]
            return ops.amend([cells], is_lost, partial(walk_on, steps_left), [cells, *y, *depths])

        steps = STEPS if otherwise else ROUGH_STEPS
        cells = self._seeds(ops, arrays, y)
        depths, is_lost = depths_in(cells, y)
        if ops.steps_together > 1:
            return walk_on(steps, cells, *y, *depths)[0]
        return ops.amend([cells], is_lost, partial(walk_on, steps), [cells, *y, *depths])[0]

    def across(
        self, ops: Ops, arrays: Tensors, cells: Tensor, depths: list[Tensor], reach: Tensor | float
    ) -> Tensor:
        """The neighbours across the facets with the least `depths`, for points not inside."""
        least = depths[0]
        exits = cells * self.facet_count
        for facet in range(1, self.facet_count):
            exits = ops.where(depths[facet] < least, cells * self.facet_count + facet, exits)
            least = ops.minimum(least, depths[facet])
        return ops.where(least <= reach, ops.take(arrays["walk_neighbours"], exits), cells)

    def _seeds(self, ops: Ops, arrays: Tensors, y: Coordinates) -> Tensor:
        frame = arrays["walk_frame"]
        u = []
        bucket = 0
        for j in range(self.dim):
            u.append(ops.plus_products(frame[j, -1], [frame[j, k] for k in range(self.dim)], y))
            place = ops.integer(ops.clip(u[j], arrays["walk_grids"][0, 2, j]))
            bucket = place * arrays["walk_strides"][0, 1 + j] + bucket
        return self._descend(
            ops, arrays, self.levels - 1, ops.take(arrays["walk_seeds"], bucket), *u
        )

    def _descend(self, ops: Ops, arrays: Tensors, levels: int, seeds: Tensor, *u: Tensor) -> Tensor:
        """Cells in place of the negative `seeds`, which name finer grids."""

        def look_closer(seeds: Tensor, *u: Tensor) -> Coordinates:
            is_grid = seeds < 0
            grids = ops.where(is_grid, -seeds, 0)
            frames = ops.take(arrays["walk_grids"], grids)
            strides = ops.take(arrays["walk_strides"], grids)
            buckets = bucket_in_grid(ops, frames, strides, as_rows(ops, u))
            seeds = ops.where(is_grid, ops.take(arrays["walk_seeds"], buckets), seeds)
            return [self._descend(ops, arrays, levels - 1, seeds, *u)]

        return ops.amend([seeds], seeds < 0, look_closer, [seeds, *u])[0] if levels else seeds


def build_walk(tables: Tables, facets: Facets, centre: Array) -> tuple[Walk, dict[str, Array]]:
    """The walk for points from which the `centre` has been taken, and its arrays."""
    count, facet_count = facets.neighbours.shape
    is_mapped = not tables.description.has_layers
    points, cells = tables.points, tables.cells
    if is_mapped:
        points, cells = unshared(tables.mesh.maps.control_points())
    slopes = facets.gradients()
    seeds = build_seeds(Outlines(points - centre, cells, slopes, np.zeros(count)), True)

    # All grids are put in the units of the first one's buckets, which saves the first a step.
    origin, scale = seeds.grids[0, :2]
    turn = seeds.frame[1:]
    shift = -turn @ seeds.frame[0] - origin
    grids = seeds.grids.copy()
    grids[:, 0] = (grids[:, 0] - origin) * scale
    grids[:, 1] /= scale
    own = np.arange(count)[:, None]
    arrays = {
        "walk_frame": np.column_stack([turn, shift]) * scale[:, None],
        "walk_grids": grids,
        "walk_strides": seeds.numbering,
        # An empty bucket gets the first cell, and grid `g` is `-g`.
        "walk_seeds": np.where(seeds.buckets < 0, seeds.buckets - EMPTY, seeds.buckets),
        "walk_neighbours": np.where(facets.neighbours < 0, own, facets.neighbours).ravel(),
    }
    if is_mapped:
        maps = tables.mesh.maps
        offsets = np.einsum("cij,cij->ci", slopes, centre - maps.positions(maps.facet_centres))
        arrays["walk_walls"] = np.concatenate([slopes, offsets[..., None]], axis=2)
    return Walk(tables.description.dim, facet_count, _level_count(seeds)), arrays


def _level_count(seeds: Seeds) -> int:
    """The grids are numbered level by level, and so are their buckets."""
    firsts = np.append(seeds.numbering[:, 0], len(seeds.buckets))
    levels = 1
    grid_count = 1
    while grid_count < len(seeds.grids):
        grid_count = 1 + int(np.count_nonzero(seeds.buckets[: firsts[grid_count]] < EMPTY))
        levels += 1
    return levels
