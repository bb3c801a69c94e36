"""DOLFINx's own values, at points whose cell is known.

A search for the cell has a tolerance, and may return one that does not hold the point.
"""

from itertools import combinations

import numpy as np
from dolfinx import fem

from plumbing.compat import geometry_dofmap
from plumbing.report import largest


def owned_corners(domain):
    """The vertices `(cells, d + 1, 3)` of this rank's cells."""
    count = domain.topology.index_map(domain.topology.dim).size_local
    return domain.geometry.x[geometry_dofmap(domain)[:count]]


def on_faces(dim, face_dim):
    """Barycentric points `(faces, dim + 1)`, one in each of a cell's faces of `face_dim`.

    They are off centre, where no element has a node.
    """
    faces = np.array(list(combinations(range(dim + 1), face_dim + 1)))
    weights = np.sqrt(np.arange(1, face_dim + 2))
    return weights / weights.sum() @ np.eye(dim + 1)[faces]


def sample(u, domain, face_dim=None):
    """Points `(n, 3)` of this rank's cells, and the values `(n, *shape)` there.

    Args:
        u: A `Function` or a UFL expression.
        face_dim: 0 for the vertices, 1 for the edges, and so on. The default is inside the cells.
    """
    dim, corners = domain.topology.dim, owned_corners(domain)
    barycentric = on_faces(dim, dim if face_dim is None else face_dim)
    x, cells = (barycentric @ corners).reshape(-1, 3), np.arange(len(corners), dtype=np.int32)
    if isinstance(u, fem.Function):
        values = u.eval(x, cells.repeat(len(barycentric)))
    else:
        values = fem.Expression(u, barycentric[:, 1:].copy(), comm=domain.comm).eval(domain, cells)
    return x, values.reshape(len(x), *u.ufl_shape)


def difference(net, u, domain):
    """`net` less `u` inside this rank's cells, relative to the largest value. Collective."""
    x, expected = sample(u, domain)
    return (net(x) - expected) / largest(expected)


def resolution(domain):
    """The largest ratio of an ulp of a cell's coordinates to its smallest height. Collective.

    Rounding a point moves a function by about this share of its size, whoever evaluates it.
    """
    corners = owned_corners(domain)[..., : domain.topology.dim]
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([slopes, slopes.sum(axis=2, keepdims=True)], axis=2)
    ulps = np.spacing(np.abs(corners).max(axis=(1, 2)))
    return largest(ulps * np.linalg.norm(slopes, axis=1).max(axis=1))
