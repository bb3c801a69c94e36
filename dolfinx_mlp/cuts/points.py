"""Points and weights for integrals over an overlap, with each point's forms in both cells.

On affine cells they are exact. The straight pieces of a mapped cell stick out of it a little, and
there its polynomials are continued.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cuts.overlap import BATCH_NUMBERS, Division, Overlap
from dolfinx_mlp.cuts.straight import StraightCells, reference_volume
from dolfinx_mlp.evaluate.quotients import PointsInCells
from dolfinx_mlp.kernels.lanes import LANES
from dolfinx_mlp.locate.newton import Effort
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.shapes.shape import Shape

# The forms that a straight piece suggests are near the true ones.
POLISH = Effort(12, is_warm=True)


class Side(NamedTuple):
    """Points in some cells of one mesh, whose numbers are places among the `straight` cells."""

    straight: StraightCells
    points: PointsInCells


class SharedPoints(NamedTuple):
    """The same points in two meshes, with their `weights`. Runs of `run_length` share two cells."""

    first: Side
    second: Side
    weights: Array
    run_length: int


def integrand_degree(meshes: Sequence[Mesh], factors: Sequence[tuple[Shape, int]]) -> int:
    """That of a rule for a product of polynomials, each of some degree on cells of some shape."""
    total = sum(shape.total_degree(degree) for shape, degree in factors)
    if not any(mesh.degree for mesh in meshes):
        return total
    if meshes[0].shape.dim < 3:
        return total + 2
    # A pair of solids has hundreds of simplices, on each of which the highest terms are small.
    return min(total + 1, sum(degree for _, degree in factors) + 2)


def largest_batch(rule_size: int, lattice_size: int) -> int:
    """How many simplices may come at once, if each has a rule's points and a block of products."""
    return BATCH_NUMBERS // (rule_size * (lattice_size + 2) + lattice_size**2) + 1


def shared_points(
    overlap: Overlap, rule: tuple[Array, Array], planned: list[Division]
) -> SharedPoints:
    """A `rule` of barycentric points `(p, d + 1)` and weights that sum to one, on each simplex."""
    mixes, shares = rule
    form_count, simplex_count, _ = overlap.corners.shape
    count = simplex_count * len(shares)
    forms = np.empty((form_count, count + LANES))
    forms[:, count:] = 0
    by_simplex = forms[:, :count].reshape(form_count, simplex_count, len(shares))
    np.matmul(overlap.corners, mixes.T, out=by_simplex)
    weights = np.outer(overlap.volumes, shares).ravel()

    sides = []
    own_forms = np.split(forms, [overlap.first.shape.facet_count])
    for side, straight in enumerate((overlap.first, overlap.second)):
        cells = np.zeros(count + LANES, np.int32)
        cells[:count].reshape(simplex_count, -1)[:] = overlap.rows(side)[:, None]
        sides.append(Side(straight, PointsInCells(cells, own_forms[side], count)))
    if overlap.first.mesh.degree or overlap.second.mesh.degree:
        sides, weights = _in_mapped_cells(sides, overlap.pieces, weights, planned)
    return SharedPoints(sides[0], sides[1], weights, len(shares))


def _in_mapped_cells(
    sides: list[Side], pieces: Array, weights: Array, planned: list[Division]
) -> tuple[list[Side], Array]:
    """From the forms in straight `pieces` `(2, n)` to those in the cells.

    Where the smaller piece is of a curved cell, that cell's own map gives the point and its weight.
    """
    count = len(weights)
    run_length = count // pieces.shape[1]
    volumes = [side.straight.measured[0][own] for side, own in zip(sides, pieces, strict=True)]
    smaller = (volumes[1] < volumes[0]).repeat(run_length)
    straight_x = _mixed(sides[0], sides[0].straight.vertices[pieces[0]])

    x = straight_x.copy()
    guessed = []
    for number, (straight, points) in enumerate(sides):
        if straight.corners is not None:
            forms = _mixed(sides[number], straight.corners[pieces[number]])
            points = PointsInCells.of(points.cells[:count], forms)
        guessed.append(Side(straight, points))
        if planned[number].is_curved:
            rows = np.flatnonzero(smaller == number)
            in_reference = reference_volume(straight.mesh.shape) / straight.per_cell
            true_volumes = in_reference * straight.quotients.measures(*points)[rows]
            weights[rows] *= true_volumes / volumes[number][rows // run_length]
            x[rows] = straight.quotients.positions(*points)[rows]

    for (straight, points), own in zip(guessed, pieces, strict=True):
        if straight.corners is not None:
            straight.inverse.pull_back(x, points.cells, points.forms, POLISH)
        else:
            moves = (x - straight_x).reshape(len(own), run_length, -1)
            changes = moves @ straight.measured[1][own].swapaxes(1, 2)
            points.forms[:, :count] += changes.reshape(count, -1).T
    return guessed, weights


def whole_cells(mesh: Mesh, cells: Array, rule: tuple[Array, Array]) -> Iterator[SharedPoints]:
    """A `rule` of forms and weights on the reference cell, in some `cells` that are both sides."""
    forms, reference_weights = rule
    step = BATCH_NUMBERS // (len(forms) * mesh.shape.facet_count**3) + 1
    for start in range(0, len(cells), step):
        chunk = cells[start : start + step]
        straight = StraightCells(mesh, chunk, mesh.shape, mesh.points[mesh.cells[chunk]])
        rows = np.arange(len(chunk), dtype=np.int32).repeat(len(forms))
        side = Side(straight, PointsInCells.of(rows, np.tile(forms, (len(chunk), 1))))
        measures = straight.maps.measures(forms if mesh.degree else forms[:1])
        yield SharedPoints(side, side, (measures * reference_weights).ravel(), len(forms))


def _mixed(side: Side, at_vertices: Array) -> Array:
    """What is affine on each run's piece, at the points, from its values `(runs, V, w)`."""
    shape = side.straight.shape
    forms = shape.coordinates(side.points.forms[:, : side.points.count].T)
    coordinates = forms.reshape(len(at_vertices), -1, shape.dim)
    rises = at_vertices[:, shape.frame] - at_vertices[:, :1]
    return (at_vertices[:, :1] + coordinates @ rises).reshape(len(forms), -1)
