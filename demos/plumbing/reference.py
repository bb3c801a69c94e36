"""DOLFINx's own values, at points whose cell is known.

A search for the cell has a tolerance, and may return one that does not hold the point.
"""

import basix
import numpy as np
from dolfinx import fem

from plumbing.compat import geometry_dofmap
from plumbing.report import largest

# By default FFCx rounds the basis's values that are near -1, 0 or 1.
EXACT_TABLES = {"table_rtol": 1e-15, "table_atol": 1e-15}


def owned_nodes(domain):
    """The nodes `(cells, nodes, 3)` of this rank's cells. The vertices come first."""
    count = domain.topology.index_map(domain.topology.dim).size_local
    return domain.geometry.x[geometry_dofmap(domain)[:count]]


def on_faces(cell_type, face_dim):
    """Reference points `(faces, tdim)`, one in each of a cell's faces of `face_dim`.

    They are off centre, where no element has a node.
    """
    faces = np.array(basix.topology(cell_type)[face_dim])
    weights = np.sqrt(np.arange(1, faces.shape[1] + 1))
    return weights / weights.sum() @ basix.geometry(cell_type)[faces]


def sample(u, domain, face_dim=None):
    """Points `(n, 3)` of this rank's cells, and the values `(n, *shape)` there.

    Args:
        u: A `Function` or a UFL expression.
        face_dim: 0 for the vertices, 1 for the edges, and so on. The default is inside the cells.
    """
    dim = domain.topology.dim
    geometry = domain.ufl_domain().ufl_coordinate_element().basix_element
    reference = on_faces(geometry.cell_type, dim if face_dim is None else face_dim)
    nodes = owned_nodes(domain)
    offsets = geometry.tabulate(0, reference)[0, ..., 0] @ (nodes - nodes[:, :1])
    x = (nodes[:, :1] + offsets).reshape(-1, 3)
    cells = np.arange(len(nodes), dtype=np.int32)
    # On all but straight simplices, eval finds the reference point only to a tolerance.
    if isinstance(u, fem.Function) and nodes.shape[1] == dim + 1:
        values = u.eval(x, cells.repeat(len(reference)))
    else:
        compiled = fem.Expression(
            u, reference, comm=domain.comm, form_compiler_options=EXACT_TABLES
        )
        values = compiled.eval(domain, cells)
    return x, values.reshape(len(x), *u.ufl_shape)


def difference(net, u, domain):
    """`net` less `u` inside this rank's cells, relative to the largest value. Collective."""
    x, expected = sample(u, domain)
    return (net(x) - expected) / largest(expected)


def resolution(domain):
    """The largest ratio of an ulp of a cell's coordinates to its smallest height. Collective.

    Rounding a point moves a function by about this share of its size, whoever evaluates it.
    """
    # A box counts as the simplex at its first vertex.
    is_corner = basix.geometry(domain.basix_cell()).sum(axis=1) <= 1
    corners = owned_nodes(domain)[:, np.flatnonzero(is_corner), : domain.topology.dim]
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([slopes, slopes.sum(axis=2, keepdims=True)], axis=2)
    ulps = np.spacing(np.abs(corners).max(axis=(1, 2)))
    return largest(ulps * np.linalg.norm(slopes, axis=1).max(axis=1))
