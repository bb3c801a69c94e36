"""Which ranks may hold a point: a few boxes from each, known to all."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import axes_of, kernel
from dolfinx_mlp.mesh.boxes import build_tree, overlaps
from dolfinx_mlp.ranks.team import Team

BOXES_PER_RANK = 24
# The boxes' places are judged from a sample of cells; their extents cover every cell.
SAMPLE_SIZE = 4096


class Directory:
    """Boxes that cover each rank's `cell_boxes` `(cells, 2d)`. Making one is collective."""

    def __init__(self, team: Team, cell_boxes: Array) -> None:
        self._size = team.size
        if team.size > 1:
            covers = team.gather(_cover(cell_boxes), None)
            self._tree = build_tree(np.concatenate(covers))
            self._ranks = np.repeat(np.arange(team.size), [len(cover) for cover in covers])

    def holders(self, boxes: Array) -> tuple[Array, Array]:
        """The pairs of a query in `boxes` `(n, 2d)` and a rank that it may meet."""
        if self._size == 1:
            return np.arange(len(boxes), dtype=np.int32), np.zeros(len(boxes), np.int64)
        query, item = overlaps(self._tree, boxes)
        ranks = self._ranks[item]
        count = _drop_repeats(query, ranks, np.full(self._size, -1, np.int32))
        return query[:count], ranks[:count]

    def near_rank(self, x: Array) -> Array:
        """For each of `x` `(n, d)`, a rank that has cells close to it."""
        if self._size == 1:
            return np.zeros(len(x), np.int64)
        from scipy.spatial import KDTree  # slow to import

        centres = self._tree.boxes.reshape(-1, 2, x.shape[1]).mean(axis=1)
        _, place = KDTree(centres).query(np.nan_to_num(x).clip(-1e150, 1e150))
        return self._ranks[self._tree.items[place]]


@kernel
def _drop_repeats(queries: Array, ranks: Array, last_query: Array) -> int:
    """Move the distinct pairs to the front, and count them. They are ordered by query."""
    count = 0
    for pair in range(len(queries)):
        query = queries[pair]
        rank = ranks[pair]
        queries[count] = query
        ranks[count] = rank
        count += last_query[rank] != query
        last_query[rank] = query
    return count


def _cover(boxes: Array) -> Array:
    """A few boxes around `boxes`: one for each bin of a coarse grid of quantiles."""
    dim = boxes.shape[1] // 2
    if not len(boxes):
        return boxes
    bins = max(2, round(BOXES_PER_RANK ** (1 / dim)))
    sample = np.sort(boxes[:: len(boxes) // SAMPLE_SIZE + 1, : min(dim, 4)], axis=0)
    cuts = sample[np.arange(1, bins) * len(sample) // bins]
    cover = np.tile(np.repeat([np.inf, -np.inf], dim), (bins ** cuts.shape[1], 1))
    _enclose_bins(boxes, cuts, cover, axes_of(dim))
    return cover[np.isfinite(cover[:, 0])]


@kernel
def _enclose_bins(boxes: Array, cuts: Array, cover: Array, axes: tuple) -> None:
    dim = len(axes)
    for box in range(len(boxes)):
        label = 0
        for j in range(cuts.shape[1]):
            label *= len(cuts) + 1
            for cut in range(len(cuts)):
                label += boxes[box, j] > cuts[cut, j]
        for j in range(dim):
            cover[label, j] = min(cover[label, j], boxes[box, j])
            cover[label, dim + j] = max(cover[label, dim + j], boxes[box, dim + j])
