"""Single curved cells from a formula, and points mapped forward by Basix alone."""

import basix
import numpy as np

from tests.support.cells import create, geometry_element


def polar(radius, angle):
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def one_cell(cell, order, formula):
    """The mesh whose nodes are `formula` at the reference nodes, or are given as an array."""
    reference = geometry_element(cell, order, 1).basix_element.points
    nodes = formula(reference) if callable(formula) else np.array(formula, float)
    return create(cell, order, nodes, np.arange(len(nodes))[None])


def reference_points(cell, count, seed=0):
    """The vertices, points on every edge and facet, and `count` inside."""
    kind, rng = basix.CellType[cell], np.random.default_rng(seed)
    vertices, points = basix.geometry(kind), []
    for dim, faces in enumerate(basix.topology(kind)):
        number = count if len(faces) == 1 else 8 if dim else 1
        points += [
            rng.dirichlet(np.full(len(face), 0.6), number) @ vertices[face] for face in faces
        ]
    return np.vstack(points)


def mapped_forward(domain, reference):
    """The points `(cells·p, d)` at `reference` `(p, tdim)`."""
    from tests.support.cells import nodes_of

    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    nodes = nodes_of(domain)[..., : domain.geometry.dim]
    x = nodes[:, :1] + element.tabulate(0, reference)[0, ..., 0] @ (nodes - nodes[:, :1])
    return x.reshape(-1, domain.geometry.dim)


def boundary_layer(cell, thickness, around=12, layers=4):
    """P2 cells around three quarters of a circle, each layer three times the one before."""
    from tests.support.cells import grid

    def move(x):
        steps = np.interp(
            x[:, 0], np.linspace(0, 1, layers + 1), (3.0 ** np.arange(layers + 1) - 1) / 2
        )
        ring = polar(1 + thickness * steps, np.pi * around / 32 * x[:, 1])
        return np.column_stack([ring, x[:, 2:]])

    return grid(cell, layers, move, 2)


BENT_Q2 = [(0.18, -0.09), (0.99, -0.29), (0.01, 1), (1.09, 1.1), (0.48, 0.22)]
BENT_Q2 += [(0.14, 0.49), (0.97, 0.28), (0.39, 1.22), (0.59, 0.55)]
WEDGE = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1), (0, 1, 1)]
HARD = {
    "thin triangle": lambda: one_cell(
        "triangle", 2, lambda X: polar(1 + 1e-4 * X[:, 0], np.pi * X[:, 1] / 8)
    ),
    "winding": lambda: one_cell(
        "quadrilateral", 10, lambda X: polar(1 + 0.3 * X[:, 0] + 1.2 * X[:, 1], 12 * X[:, 1])
    ),
    "bent": lambda: one_cell("quadrilateral", 2, BENT_Q2),
    "collapsed": lambda: one_cell("quadrilateral", 1, [(0, 0), (1, 0), (0, 1), (0, 1)]),
    "wedge": lambda: one_cell("hexahedron", 1, WEDGE),
    "quarter point": lambda: one_cell(
        "triangle", 2, [(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.25), (0.25, 0)]
    ),
    "helix": lambda: one_cell(
        "interval", 8, lambda X: np.column_stack([polar(1, 2 * np.pi * X[:, 0]), X])
    ),
    "layer of triangles": lambda: boundary_layer("triangle", 1e-6, around=6),
    "layer of quadrilaterals": lambda: boundary_layer("quadrilateral", 1e-6),
    "layer of tetrahedra": lambda: boundary_layer("tetrahedron", 1e-5, around=3, layers=2),
}


def block(cell, counts, order, move):
    """The unit square or cube with `counts` cells along its axes, and its nodes at `move(x)`."""
    from mpi4py import MPI

    import dolfinx

    from tests.support.cells import nodes_of

    make = dolfinx.mesh.create_unit_square if len(counts) == 2 else dolfinx.mesh.create_unit_cube
    corners = nodes_of(make(MPI.COMM_SELF, *counts, dolfinx.mesh.CellType[cell]))[
        ..., : len(counts)
    ]
    linear, own = (geometry_element(cell, k, 1).basix_element for k in (1, order))
    scale = order * np.array(counts)
    steps = np.round(scale * (linear.tabulate(0, own.points)[0, ..., 0] @ corners))
    points, cells = np.unique(steps.reshape(-1, len(counts)) + 0, axis=0, return_inverse=True)
    return create(cell, order, move(points / scale), cells.reshape(len(steps), -1))


def pipe(cell, thickness, around=32, order=2):
    """One layer of cells between the radii 1 - `thickness` and 1, with z from 0 to 1."""

    def move(x):
        ring = polar(1 + thickness * (x[:, 0] - 1), 2 * np.pi * (x[:, 1] % 1))
        return np.column_stack([ring, x[:, 2:]])

    return block(cell, (1, around, 4)[: len(basix.geometry(basix.CellType[cell])[0])], order, move)
