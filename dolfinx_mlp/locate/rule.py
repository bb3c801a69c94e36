"""The regions' tests among several cells, for the few points that a walk leaves undecided."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import inlined, large_kernel
from dolfinx_mlp.locate.grids import Lists
from dolfinx_mlp.locate.records import (
    form,
    is_in_plane,
    prefetch_record,
    record_start,
    threshold_at,
)
from dolfinx_mlp.shapes.shape import Sizes
from dolfinx_mlp.tables import CLOSED, ON_PLANE, OPEN


class Hits(NamedTuple):
    """The regions whose polynomials add up to the values at some points.

    Attributes:
        rows: `(hits,)`, the point of each hit.
        regions: `(hits,)`.
        forms: `(hits, F)`, the point in the region's cell.
        misses: `(points,)`: zero where a region claims the point, infinite outside the mesh, and
            otherwise how far the nearest region's tests fail, in dead zones.
    """

    rows: Array
    regions: Array
    forms: Array
    misses: Array


class Tests(NamedTuple):
    """The cells' records, and the regions' `tests`.

    Attributes:
        face_starts: `(cells + 1,)`, each cell's first face.
        handicaps: `(cells,)`, added to a miss. They follow from the coordinates, so that no
            numbering or partition chooses between cells that miss a point equally.
    """

    words: Array
    tests: Array
    face_starts: Array
    handicaps: Array


class Candidates(NamedTuple):
    """The cells to try for each point.

    Attributes:
        chosen: `(n,)`, each point's list.
        homes: `(n,)`. A list is known to be whole only if this cell holds the point; -1 if it is.
    """

    lists: Lists
    chosen: Array
    homes: Array


def apply_rule(
    tests: Tests, x: Array, candidates: Candidates, all_incident: bool, sizes: Sizes
) -> Hits:
    """Each point's nearest region, or all its cells. Its miss is NaN if the list was too short."""
    starts, chosen, size = candidates.lists.starts, candidates.chosen, len(sizes.facets)
    room = int((starts[chosen + 1] - starts[chosen]).sum()) if all_incident else len(x)
    hits = Hits(
        np.empty(room, np.int64), np.empty(room, np.int32), np.empty((room, size)), np.empty(len(x))
    )
    count = _nearest_regions(tests, x, candidates, all_incident, hits, np.empty((2, size)), sizes)
    return Hits(hits.rows[:count], hits.regions[:count], hits.forms[:count], hits.misses)


@large_kernel(lambda tests, x, *_: len(x) / 2000, seconds=1.5)
def _nearest_regions(
    tests: Tests,
    x: Array,
    candidates: Candidates,
    all_incident: bool,
    hits: Hits,
    place: Array,
    sizes: Sizes,
) -> int:
    """`place` `(2, F)` is scratch for a point's forms, plain and in dead zones."""
    (starts, cells), chosen, homes = candidates
    words, thresholds, count = tests.words, tests.words.view(np.float32), 0
    for row in range(len(x)):
        ahead = chosen[min(row + 1, len(x) - 1)]
        for entry in range(starts[ahead], starts[ahead + 1]):
            prefetch_record(words, cells[np.uint64(entry)], sizes)
        first, least, is_whole = count, np.inf, homes[row] < 0
        for entry in range(starts[chosen[row]], starts[chosen[row] + 1]):
            cell, holds, is_deep = cells[np.uint64(entry)], True, True
            start = record_start(cell, sizes)
            for i in range(len(sizes.facets)):
                place[0, i] = form(words, start, i, x, row, sizes)
                place[1, i] = place[0, i] / abs(thresholds[threshold_at(start, i, sizes)])
                holds &= place[1, i] >= -1
                is_deep &= place[1, i] > 1
            if not (holds and is_in_plane(words, start, x, row, sizes)):
                continue
            region, miss = int(cell), 0.0
            if not all_incident:
                region, miss = _nearest_region(tests, cell, place, sizes)
                miss += tests.handicaps[cell] * (miss > 0)
            if all_incident or miss < least:
                hit = count if all_incident else first
                hits.rows[hit], hits.regions[hit], count, least = row, region, hit + 1, miss
                for i in range(len(sizes.facets)):
                    hits.forms[hit, i] = place[0, i]
            is_whole |= is_deep | (cell == homes[row])
            if miss == 0 and not all_incident:
                is_whole = True
                break
        hits.misses[row], count = (least, count) if is_whole else (np.nan, first)
    return count


@inlined
def _nearest_region(table: Tests, cell: int, place: Array, sizes: Sizes) -> tuple[int, float]:
    """The region of `cell` whose tests fail least, and by how much. A face draws `place` to it."""
    (_, tests, face_starts, _), size, best, least = table, len(sizes.facets), int(cell), np.inf
    for face in range(face_starts[cell] - 1, face_starts[cell + 1]):
        region, miss = face if face >= face_starts[cell] else cell, 0.0
        for i in range(size):
            test = tests[np.uint64(region), i]
            failure = 1 - place[1, i] if test == OPEN else place[1, i] - 1
            miss = max(miss, failure * (test != CLOSED))
        if miss < least:
            best, least = region, miss
        if least == 0:
            break
    for factor in range(len(sizes.factors) if best != cell else 0):
        total = 0.0
        for i in range(size):
            place[0, i] *= tests[best, i] != ON_PLANE
            total += place[0, i] * (sizes.facets[i] == factor)
        for i in range(size):
            place[0, i] /= total if sizes.facets[i] == factor else 1.0
    return best, least
