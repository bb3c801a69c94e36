"""The half-open rule: a facet is closed on the side that a generic point z lies on."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.jit import axes_of, kernel
from dolfinx_mlp.mesh.frames import generic_direction
from dolfinx_mlp.tolerances import CLEARLY_FACING, SIDE_ROUNDING, SMALLEST_KERNEL

MAX_CUTS = 200
GENERIC_TRIES = 64


def closed_toward_star(mesh: LocalMesh) -> Array:
    """Which facets `(cells, F)` are closed. All boundary facets are if a star point exists.

    Collective. Each side is taken from the facet's own vertices with a bound on its rounding, so
    the cells around a face agree as they would in exact arithmetic.
    """
    middle = mesh.extent.box.mean(axis=0)
    half = np.ptp(mesh.extent.box, axis=0) / 2
    centre, radius = _star_ball(mesh, middle, half) or (np.zeros(mesh.dim), 0.5)
    facets = mesh.facets
    above = np.empty(len(mesh.facets.normals), bool)
    for attempt in range(1, GENERIC_TRIES + 1):
        nudge = (attempt * generic_direction(mesh.dim) % 1 - 0.5) * radius / np.sqrt(mesh.dim)
        z = middle + half * (centre + nudge)
        geometry = (mesh.points, facets.vertices, facets.normals, facets.skew)
        if not mesh.team.any(_sides(*geometry, z, above, axes_of(mesh.dim))):
            return above.take(facets.of_cell) == (facets.heights > 0)
    raise InputError(
        "The mesh has facets so thin that no point is clearly to one side of them all. "
        'Use construction="averaged", which needs no such point.'
    )


def surrounds_its_middle_once(mesh: LocalMesh) -> bool:
    """Whether all the boundary faces a point that just one cell holds. Collective.

    Without folds, as many cells hold a point as the boundary winds around it, and along a ray from
    such a point that number only falls. So nothing overlaps, and a hanging facet would face away.
    """
    box = mesh.extent.box
    facets = mesh.facets
    half = np.ptp(box, axis=0) / 2
    above = np.empty(len(facets.normals), bool)
    z = box.mean(axis=0) + half * (generic_direction(mesh.dim) - 0.5) / 8
    outer = facets.of_cell[mesh.boundary]
    normals = facets.normals[outer] * np.sign(facets.heights[mesh.boundary])[:, None]
    depths = (normals * (z - mesh.points[facets.vertices[outer, 0]])).sum(axis=1)
    if mesh.team.any(not (depths > CLEARLY_FACING * (np.abs(normals) @ half)).all()):
        return False
    geometry = (mesh.points, facets.vertices, facets.normals, facets.skew)
    doubt = _sides(*geometry, z, above, axes_of(mesh.dim))
    holds = np.logical_and.reduce(list((above.take(facets.of_cell) == (facets.heights > 0)).T))
    # A rank that is in doubt counts as two cells, which rules one out.
    return mesh.team.total(2 if doubt else np.count_nonzero(holds)) == 1


@kernel
def _sides(
    points: Array, vertices: Array, normals: Array, skew: Array, z: Array, above: Array, axes: tuple
) -> bool:
    """Fill `above`; return whether rounding leaves the side of some facet in doubt."""
    doubt = False
    for facet in range(len(vertices)):
        t = 0.0
        reach = 0.0
        for j in range(len(axes)):
            step = z[j] - points[vertices[facet, 0], j]
            t += normals[facet, j] * step
            reach += abs(step)
        above[facet] = t > 0
        doubt |= abs(t) <= SIDE_ROUNDING * len(axes) * skew[facet] * reach
    return doubt


def _star_ball(mesh: LocalMesh, middle: Array, half: Array) -> tuple[Array, float] | None:
    """A ball of star points, in coordinates that make the bounding box [-1, 1]^d.

    The linear program for the largest ball gains one cut at a time, the worst on any rank, so no
    rank sees the whole boundary.
    """
    facets = mesh.facets
    boundary = facets.of_cell[mesh.boundary]
    inward = facets.normals[boundary] * np.sign(facets.heights[mesh.boundary])[:, None] * half
    inward /= np.sqrt(sum(column**2 for column in inward.T))[:, None]
    bases = (mesh.points[facets.vertices[boundary, 0]] - middle) / half
    offsets = -np.add.reduce(list((inward * bases).T))
    rows = np.column_stack([inward, offsets]) + 0.0
    centre = np.zeros(mesh.dim)
    radius = 0.1
    cuts = []
    for _ in range(MAX_CUTS):
        slack = offsets + sum(inward[:, j] * centre[j] for j in range(mesh.dim))
        least = slack.min(initial=np.inf)
        worst = rows[slack == least]
        # Of equally bad cuts, all ranks agree on the first by its coordinates.
        mine = [least, *worst[np.lexsort(worst.T[::-1])[:1]].ravel()]
        least, *cut = mesh.team.least([float(number) for number in mine])
        if least >= radius / 2:
            return centre, min(least, 1.0)
        cuts.append(cut)
        ball = _largest_ball(np.array(cuts)) if mesh.team.rank == 0 else (centre, radius)
        centre, radius = mesh.team.broadcast(ball)
        if radius < SMALLEST_KERNEL:
            break
    return None


def _largest_ball(cuts: Array) -> tuple[Array, float]:
    from scipy.optimize import linprog  # slow to import, and convex domains rarely need it

    dim = cuts.shape[1] - 1
    result = linprog(
        c=np.append(np.zeros(dim), -1),
        A_ub=np.column_stack([-cuts[:, :-1], np.ones(len(cuts))]),
        b_ub=cuts[:, -1],
        bounds=[(-1, 1)] * dim + [(None, 1)],
        options={"primal_feasibility_tolerance": SMALLEST_KERNEL / 10},
    )
    return (result.x[:-1], float(result.x[-1])) if result.success else (np.zeros(dim), 0.0)
