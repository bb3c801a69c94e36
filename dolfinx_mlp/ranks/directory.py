"""Which ranks may hold a point: a few boxes from each, known to all."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.groups import group_max, label_rows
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
        _, first = label_rows((query.astype(np.int64) * self._size + ranks)[:, None])
        return query[first], ranks[first]

    def near_rank(self, x: Array) -> Array:
        """For each of `x` `(n, d)`, a rank that has cells close to it."""
        if self._size == 1:
            return np.zeros(len(x), np.int64)
        from scipy.spatial import KDTree  # slow to import

        centres = self._tree.boxes.reshape(-1, 2, x.shape[1]).mean(axis=1)
        _, place = KDTree(centres).query(np.nan_to_num(x).clip(-1e150, 1e150))
        return self._ranks[self._tree.items[place]]


def _cover(boxes: Array) -> Array:
    """A few boxes around `boxes`: one for each bin of a coarse grid of quantiles."""
    dim = boxes.shape[1] // 2
    if not len(boxes):
        return boxes
    bins = max(2, round(BOXES_PER_RANK ** (1 / dim)))
    labels = np.zeros(len(boxes), np.int32)
    for low in boxes.T[: min(dim, 4)]:
        sample = np.sort(low[:: len(low) // SAMPLE_SIZE + 1])
        labels *= bins
        for cut in sample[np.arange(1, bins) * len(sample) // bins]:
            labels += low > cut
    outward = np.repeat([-1.0, 1.0], dim)
    cover = group_max(labels, bins ** min(dim, 4), boxes * outward) * outward
    return cover[np.isfinite(cover[:, 0])]
