"""The walk of `locate.walk`, on tensors: from a nearby cell, across the facet that fails most.

It only ever finds that a point is plainly inside a cell. Every other point goes on to the lists of
`buckets`. So its arrays change no value, and checkpoints need not hold them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.export.ops import Ops, Tensor, Tensors
from dolfinx_mlp.export.search.buckets import bucket_in_grid
from dolfinx_mlp.locate.seeds import EMPTY, Seeds, build_seeds
from dolfinx_mlp.mesh.facets import Facets
from dolfinx_mlp.tables import Tables

# The names of the walk's arrays start with this.
PREFIX = "walk_"
# Hardly one point in a thousand needs more steps than this.
STEPS = 6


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
        y: Tensor,
        reach: Tensor,
        otherwise: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """The cell `(n,)` of each point `y` `(n, d + 1)`, or else what `otherwise` gives for it."""

        def go_on(steps_left: int, y: Tensor, cells: Tensor) -> Tensor:
            if steps_left <= 0:
                return otherwise(y)
            count = ops.steps_together if steps_left == STEPS else 2 * ops.steps_together
            for _ in range(count):
                cells, is_lost = self._step(ops, arrays, y, cells, reach)
            return ops.amend(cells, is_lost, partial(go_on, steps_left - count), [y, cells])

        u = ops.matvec(arrays["walk_frame"], y, large=True)
        places = ops.integer(ops.clip(u, arrays["walk_grids"][0, 2]))
        seeds = ops.take(arrays["walk_seeds"], ops.sum(places * arrays["walk_strides"][0, 1:]))
        return go_on(STEPS, y, self._descend(ops, arrays, self.levels - 1, u, seeds))

    def _descend(self, ops: Ops, arrays: Tensors, levels: int, u: Tensor, seeds: Tensor) -> Tensor:
        """Cells in place of the negative `seeds`, which name finer grids."""

        def look_closer(u: Tensor, seeds: Tensor) -> Tensor:
            is_grid = seeds < 0
            grids = ops.where(is_grid, -seeds, 0)
            frames = ops.take(arrays["walk_grids"], grids)
            buckets = bucket_in_grid(ops, frames, ops.take(arrays["walk_strides"], grids), u)
            seeds = ops.where(is_grid, ops.take(arrays["walk_seeds"], buckets), seeds)
            return self._descend(ops, arrays, levels - 1, u, seeds)

        if not levels:
            return seeds
        if ops.steps_together > 1:
            return look_closer(u, seeds)
        return ops.amend(seeds, seeds < 0, look_closer, [u, seeds])

    def _step(
        self, ops: Ops, arrays: Tensors, y: Tensor, cells: Tensor, reach: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next cells, and which points were not plainly inside theirs."""
        depths = ops.matvec(ops.take(arrays["walls"], cells), y)
        least, exits = ops.least(depths)
        is_lost = least <= reach
        beyond = ops.take(arrays["walk_neighbours"], cells * self.facet_count + exits)
        return ops.where(is_lost, beyond, cells), is_lost


def build_walk(tables: Tables, facets: Facets, centre: Array) -> tuple[Walk, dict[str, Array]]:
    """The walk for points from which the `centre` has been taken, and its arrays."""
    count, facet_count = facets.neighbours.shape
    points = tables.points - centre
    seeds = build_seeds(points, tables.cells, facets.gradients(), np.zeros(count), is_fine=True)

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
