"""Where the cells of two meshes overlap, as simplices whose vertices have their forms in both.

So a point in such a simplex needs no search, and no choice of side. Of two pieces, the smaller is
clipped by the larger, whose forms then do not cancel on it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cuts.clip import BREAK_EVEN_SIMPLICES, clip
from dolfinx_mlp.cuts.straight import (
    StraightCells,
    convex_pieces,
    divisions_for,
    largest_bulge,
    pieces_per_cell,
)
from dolfinx_mlp.kernels.groups import compact
from dolfinx_mlp.kernels.jit import axes_of, inlined, large_kernel
from dolfinx_mlp.mesh.boxes import BoxTree, boxes_around, build_tree, overlaps
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.terminal import PATIENCE_SECONDS, progress
from dolfinx_mlp.tolerances import SIDE_ROUNDING

# By the dimension: the pieces of the finer mesh that are worked on at once.
CHUNK_PIECES = {1: 2**13, 2: 2**12, 3: 2**8}
# The numbers in the simplices that wait to be clipped, and in those that have been.
BATCH_NUMBERS = 2**17


class Division(NamedTuple):
    """How a mesh is made straight. See `cuts.straight`."""

    divisions: int
    is_curved: bool
    piece_count: int


class Overlap(NamedTuple):
    """Simplices, each of which lies in a piece of the `first` mesh and in one of the `second`.

    Attributes:
        pieces: `(2, n)`, those two.
        volumes: `(n,)`.
        corners: `(F1 + F2, n, d + 1)`, the vertices' forms in both pieces.
    """

    first: StraightCells
    second: StraightCells
    pieces: Array
    volumes: Array
    corners: Array

    def rows(self, side: int) -> Array:
        """The simplices' cells `(n,)` in one mesh, as places among those that are made straight."""
        per_cell = (self.first, self.second)[side].per_cell
        return self.pieces[side] if per_cell == 1 else self.pieces[side] // per_cell


def plan_divisions(teams: tuple[Team, Team], meshes: tuple[Mesh, Mesh]) -> list[Division]:
    """Those of two meshes, each of which is spread over its team. Collective."""
    counts = [team.total(len(mesh.cells)) for team, mesh in zip(teams, meshes, strict=True)]
    planned = []
    for team, mesh, count in zip(teams, meshes, counts, strict=True):
        dim = mesh.shape.dim
        bulge = largest_bulge(team, mesh)
        divisions = divisions_for(bulge, dim, (max(counts) / count) ** (1 / dim))
        planned.append(Division(divisions, bulge > 0, count * pieces_per_cell(mesh, divisions)))
    return planned


def overlap_of(
    first: Tables, second: Tables, planned: list[Division], largest_batch: int
) -> Iterator[Overlap]:
    """All that two meshes of one rank have in common, in batches of a bounded size."""
    mesh = second.mesh
    dim = mesh.shape.dim
    first_divisions, second_divisions = (division.divisions for division in planned)
    fineness = max(planned[0].piece_count / planned[1].piece_count, 1)
    step = int(CHUNK_PIECES[dim] / fineness / pieces_per_cell(mesh, second_divisions)) + 1
    tree = first.box_tree
    with progress("Cutting", delay=PATIENCE_SECONDS) as done:
        for start in range(0, len(mesh.cells), step):
            done(start / len(mesh.cells))
            cells = np.arange(start, min(start + step, len(mesh.cells)))
            theirs = convex_pieces(mesh, cells, second_divisions)
            boxes = _boxes(theirs)
            their_rows, met = overlaps(tree, boxes)
            if not len(met):
                continue
            near, our_rows = compact(met, len(first.cells))
            ours = convex_pieces(first.mesh, near, first_divisions)
            if ours.per_cell > 1:
                their_rows, our_rows = overlaps(_tree_of(ours), boxes)
            yield from _cut(ours, theirs, np.stack([our_rows, their_rows]), largest_batch)


def _boxes(straight: StraightCells) -> Array:
    return boxes_around(straight.vertices, np.zeros(len(straight.vertices)))


def _tree_of(straight: StraightCells) -> BoxTree:
    return build_tree(_boxes(straight))


def _cut(
    first: StraightCells, second: StraightCells, pairs: Array, largest_batch: int
) -> Iterator[Overlap]:
    """The overlap of some `pairs` `(2, n)` of pieces, whose boxes meet."""
    dim = first.shape.dim
    wall_count = first.shape.facet_count + second.shape.facet_count
    room = BATCH_NUMBERS // ((dim + 1) * wall_count)
    simplices = np.empty((room, dim + 1, wall_count))
    owners = np.empty(room, np.int64)
    volumes = np.empty(room)
    sides = [_Convex.of(first), _Convex.of(second)]
    done = 0
    while done < pairs.shape[1]:
        done, count = _pair_up(*sides, pairs, done, simplices, owners, volumes, axes_of(dim))
        for clipped in clip(simplices[:count], wall_count, min(room, largest_batch)):
            pieces = pairs.take(owners.take(clipped.owners), axis=1)
            cut_volumes = volumes.take(clipped.owners) * clipped.shares
            yield Overlap(first, second, pieces, cut_volumes, clipped.corners)


class _Convex(NamedTuple):
    """`StraightCells` as the kernel takes them.

    Attributes:
        at_vertices: `(V, F)`, the forms there.
        simplices: `(S, d + 1)`, the vertices of equal simplices that fill a piece.
        sizes: Tuples of the lengths V and F, so that the loops over those are unrolled.
    """

    vertices: Array
    volumes: Array
    gradients: Array
    at_vertices: Array
    simplices: Array
    sizes: tuple

    @classmethod
    def of(cls, straight: StraightCells) -> "_Convex":
        shape = straight.shape
        vertices = np.ascontiguousarray(straight.vertices)
        at_vertices = shape.at_vertices.astype(float)
        sizes = tuple(map(axes_of, at_vertices.shape))
        return cls(vertices, *straight.measured, at_vertices, shape.own_simplices.copy(), sizes)


def _work(first: _Convex, second: _Convex, pairs: Array, *_: object) -> float:
    return pairs.shape[1] / BREAK_EVEN_SIMPLICES


@large_kernel(_work, seconds=1.5)
def _pair_up(
    first: _Convex,
    second: _Convex,
    pairs: Array,
    start: int,
    simplices: Array,
    owners: Array,
    volumes: Array,
    axes: tuple,
) -> tuple[int, int]:
    """List the simplices of the smaller piece in each pair that no facet parts.

    Returns:
        The first pair that has found no room, and the count of the simplices.
    """
    dim = len(axes)
    first_in_second = np.empty((len(first.at_vertices), second.at_vertices.shape[1]))
    second_in_first = np.empty((len(second.at_vertices), first.at_vertices.shape[1]))
    most_simplices = max(len(first.simplices), len(second.simplices))
    count = 0
    for pair in range(start, pairs.shape[1]):
        if count + most_simplices > len(owners):
            return pair, count
        ours = np.uint64(pairs[0, pair])
        theirs = np.uint64(pairs[1, pair])
        volume = min(first.volumes[ours], second.volumes[theirs])
        if not volume > 0:
            continue
        if _is_beyond(first, ours, second, theirs, first_in_second, dim):
            continue
        if _is_beyond(second, theirs, first, ours, second_in_first, dim):
            continue

        before = count
        if first.volumes[ours] == volume:
            count = _list(first.simplices, first.at_vertices, first_in_second, simplices, count)
        else:
            count = _list(second.simplices, second_in_first, second.at_vertices, simplices, count)
        for row in range(before, count):
            owners[row] = pair
            volumes[row] = volume / (count - before)
    return pairs.shape[1], count


@inlined
def _is_beyond(
    visitor: _Convex, piece: int, host: _Convex, host_piece: int, forms: Array, dim: int
) -> bool:
    """Set a piece's `forms` `(V, F)` in a host, and say whether a facet of that parts the two."""
    is_parted = False
    for facet in range(len(host.sizes[1])):
        highest = -np.inf
        for vertex in range(len(visitor.sizes[0])):
            form = host.at_vertices[0, facet]
            terms = form
            for j in range(dim):
                way = visitor.vertices[piece, vertex, j] - host.vertices[host_piece, 0, j]
                term = host.gradients[host_piece, facet, j] * way
                form += term
                terms += abs(term)
            # Facets that coincide would otherwise leave slivers of rounding between them.
            form = 0.0 if abs(form) <= SIDE_ROUNDING * terms else form
            forms[vertex, facet] = form
            highest = max(highest, form)
        is_parted |= highest <= 0
    return is_parted


@inlined
def _list(vertices: Array, in_first: Array, in_second: Array, simplices: Array, count: int) -> int:
    """Add the simplices with these `vertices` `(S, d + 1)`, and return the new count."""
    first_count = in_first.shape[1]
    for simplex in range(len(vertices)):
        row = np.uint64(count + simplex)
        for corner in range(vertices.shape[1]):
            vertex = np.uint64(vertices[simplex, corner])
            for form in range(first_count):
                simplices[row, corner, form] = in_first[vertex, form]
            for form in range(in_second.shape[1]):
                simplices[row, corner, first_count + form] = in_second[vertex, form]
    return count + len(vertices)
