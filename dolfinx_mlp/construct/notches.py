"""How closely boundary facets approach each other at a vertex, from outside the mesh."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.kernels.groups import as_keys, group_max, group_order, hash_rows, label_rows, runs
from dolfinx_mlp.ranks.rendezvous import Rendezvous


def notch_sharpness(mesh: LocalMesh) -> Array:
    """For each vertex, one over the least sine between a boundary facet and another's edge there.

    It is zero inside the mesh. Collective.
    """
    wedges = _boundary_wedges(mesh)
    tips = wedges[:, 0].copy()
    # All wedges with one tip meet on one rank.
    ranks = hash_rows(as_keys(mesh.points[tips]), 0) % np.uint64(mesh.team.size)
    route = mesh.team.route(ranks.astype(np.int32))
    found = route.backward(_sharpness(route.forward(mesh.points[wedges])))
    sharpness = group_max(tips, len(mesh.points), found[:, None]).clip(min=0)
    rim = np.unique(mesh.facets.unpaired())
    sharpness[rim] = Rendezvous(mesh.team, mesh.points[rim]).reduce(sharpness[rim], group_max)
    return sharpness[:, 0]


def _boundary_wedges(mesh: LocalMesh) -> Array:
    """For each corner of each boundary facet `(n, 3)`: its vertex, and the two next to it."""
    shape = mesh.shape
    wedges = [np.empty((0, 3), np.int32)]
    if mesh.dim == 1:
        return wedges[0]
    is_edge = shape.face_dims(shape.faces) == 1
    edges = shape.vertices_on(shape.faces[is_edge]).nonzero()[1].reshape(-1, 2)
    for facet, vertices in enumerate(shape.facet_vertices):
        own_edges = edges[np.isin(edges, vertices).all(axis=1)]
        starts, ends = np.vstack([own_edges, own_edges[:, ::-1]]).T
        cells = mesh.cells[mesh.boundary[:, facet]]
        for tip in np.unique(starts):
            beside = ends[starts == tip]
            wedges.append(cells[:, [tip, beside[0], beside[-1]]])
    return np.concatenate(wedges)


def _sharpness(wedges: Array) -> Array:
    """For `wedges` `(n, 3, d)`, each a tip and two more vertices: against those of the same tip."""
    # These are all pairs of wedges that have one tip.
    labels, first = label_rows(wedges[:, 0])
    order, sizes = group_order(labels, len(first))
    own = np.arange(len(wedges), dtype=np.int32).repeat(sizes[labels])
    other = order[runs((sizes.cumsum() - sizes)[labels], sizes[labels])]

    rays = np.pad(wedges[:, 1:] - wedges[:, :1], ((0, 0), (0, 0), (0, 3 - wedges.shape[2])))
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    left, right = rays[own].swapaxes(0, 1)
    normals = np.cross(left, right)
    sines = np.ones(len(own))
    for end in range(2):
        ray = rays[other, end]
        is_apart = (wedges[other, 1 + end, None] != wedges[own, 1:]).any(axis=2).all(axis=1)
        # The other's ray comes nearest to one of the wedge's edges,
        sides = [np.cross(left, ray), np.cross(ray, right)]
        for side, edge in zip(sides, (left, right), strict=True):
            is_ahead = is_apart & ((ray * edge).sum(axis=1) > 0)
            sines = np.where(is_ahead, np.minimum(sines, np.linalg.norm(side, axis=1)), sines)
        # or, if it lies above the wedge, to its plane.
        above = np.flatnonzero(is_apart & ((np.array(sides) * normals).sum(axis=2) > 0).all(axis=0))
        lifts = np.abs((ray * normals)[above].sum(axis=1)) / np.linalg.norm(normals[above], axis=1)
        sines[above] = np.minimum(sines[above], lifts)
    with np.errstate(divide="ignore"):
        return group_max(own, len(wedges), 1 / sines[:, None])[:, 0]
