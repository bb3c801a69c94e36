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


class Place(NamedTuple):
    """Scratch for a point's forms `(F,)` in a cell: as they are, and in dead zones."""

    forms: Array
    depths: Array


def apply_rule(
    tests: Tests, x: Array, candidates: Candidates, all_incident: bool, sizes: Sizes
) -> Hits:
    """Each point's nearest region, or all its cells. Its miss is NaN if the list was too short."""
    starts = candidates.lists.starts
    chosen = candidates.chosen
    facet_count = len(sizes.facets)
    room = int((starts[chosen + 1] - starts[chosen]).sum()) if all_incident else len(x)
    hits = Hits(
        rows=np.empty(room, np.int64),
        regions=np.empty(room, np.int32),
        forms=np.empty((room, facet_count)),
        misses=np.empty(len(x)),
    )
    place = Place(np.empty(facet_count), np.empty(facet_count))
    count = _nearest_regions(tests, x, candidates, all_incident, hits, place, sizes)
    return Hits(hits.rows[:count], hits.regions[:count], hits.forms[:count], hits.misses)


@large_kernel(lambda tests, x, *_: len(x) / 2000, seconds=1.5)
def _nearest_regions(
    tests: Tests,
    x: Array,
    candidates: Candidates,
    all_incident: bool,
    hits: Hits,
    place: Place,
    sizes: Sizes,
) -> int:
    """Fill the `hits`, and count them."""
    starts, cells = candidates.lists
    chosen = candidates.chosen
    words = tests.words
    thresholds = words.view(np.float32)
    count = 0
    for row in range(len(x)):
        ahead = chosen[min(row + 1, len(x) - 1)]
        for entry in range(starts[ahead], starts[ahead + 1]):
            prefetch_record(words, cells[np.uint64(entry)], sizes)

        home = candidates.homes[row]
        is_list_whole = home < 0
        first_hit = count
        least_miss = np.inf
        for entry in range(starts[chosen[row]], starts[chosen[row] + 1]):
            cell = cells[np.uint64(entry)]
            start = record_start(cell, sizes)
            holds = True
            is_deep = True
            for i in range(len(sizes.facets)):
                place.forms[i] = form(words, start, i, x, row, sizes)
                place.depths[i] = place.forms[i] / abs(thresholds[threshold_at(start, i, sizes)])
                holds &= place.depths[i] >= -1
                is_deep &= place.depths[i] > 1
            if not (holds and is_in_plane(words, start, x, row, sizes)):
                continue
            is_list_whole |= is_deep | (cell == home)

            region = int(cell)
            miss = 0.0
            if not all_incident:
                region, miss = _nearest_region(tests, cell, place, sizes)
                if miss > 0:
                    miss += tests.handicaps[cell]
            if all_incident or miss < least_miss:
                hit = count if all_incident else first_hit
                hits.rows[hit] = row
                hits.regions[hit] = region
                for i in range(len(sizes.facets)):
                    hits.forms[hit, i] = place.forms[i]
                count = hit + 1
                least_miss = miss
            if miss == 0 and not all_incident:
                is_list_whole = True
                break

        if is_list_whole:
            hits.misses[row] = least_miss
        else:
            hits.misses[row] = np.nan
            count = first_hit
    return count


@inlined
def _nearest_region(tests: Tests, cell: int, place: Place, sizes: Sizes) -> tuple[int, float]:
    """The region of `cell` whose tests fail least, and by how much.

    If that is the region of a face, `place` is moved onto the face.
    """
    first_face = tests.face_starts[cell]
    best = int(cell)
    least_miss = np.inf
    # The cell's own region is tried before those of its faces.
    for face in range(first_face - 1, tests.face_starts[cell + 1]):
        region = face if face >= first_face else cell
        miss = 0.0
        for i in range(len(sizes.facets)):
            test = tests.tests[np.uint64(region), i]
            failure = 1 - place.depths[i] if test == OPEN else place.depths[i] - 1
            miss = max(miss, failure * (test != CLOSED))
        if miss < least_miss:
            best = region
            least_miss = miss
        if least_miss == 0:
            break
    if best != cell:
        _move_onto_face(tests.tests, best, place.forms, sizes)
    return best, least_miss


@inlined
def _move_onto_face(tests: Array, region: int, forms: Array, sizes: Sizes) -> None:
    """Set the `forms` that vanish on a face to zero, and let the others sum to one again."""
    for i in range(len(sizes.facets)):
        forms[i] *= tests[region, i] != ON_PLANE
    for factor in range(len(sizes.factors)):
        total = 0.0
        for i in range(len(sizes.facets)):
            total += forms[i] * (sizes.facets[i] == factor)
        for i in range(len(sizes.facets)):
            forms[i] /= total if sizes.facets[i] == factor else 1.0
