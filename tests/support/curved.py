"""Curved cells from a formula, and points mapped forward by Basix alone."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from tests.support.cells import DIMS, create, geometry_element, nodes_of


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

    return block(cell, (1, around, 4)[: DIMS[cell]], order, move)


def thin_cell(cell, order, thickness, rng, most_bend=0.5):
    """A bent plate or needle, whose thin axis may be askew in the reference cell, and may vary."""
    dim = DIMS[cell]
    askew, turn = np.linalg.qr(rng.normal(size=(2, dim, dim)))[0]
    if rng.random() < 0.5:
        askew = np.eye(dim)[rng.permutation(dim)]
    bend = rng.uniform(-most_bend, most_bend, (dim - 1, dim - 1))
    is_needle = dim == 3 and rng.random() < 0.3
    # A tapered needle would twist so sharply that a point is not nearest to its own foot.
    taper = 0 if is_needle else rng.choice([0, 0.3])

    def move(reference):
        y = (reference - 0.4) @ askew
        along = y[:, 1:] * np.array([1, thickness if is_needle else 1])[: dim - 1]
        if taper:
            along *= 1 + taper * y[:, :1]
            return np.column_stack([thickness * y[:, 0], along]) @ turn
        height = thickness * y[:, 0] + np.einsum("ni,ij,nj->n", along, bend, along)
        return np.column_stack([height, along]) @ turn

    return one_cell(cell, order, move)


def on_faces_with_normals(domain, rng):
    """Points on all vertices, edges and facets of one cell, and an outward unit normal at each."""
    cell = domain.topology.cell_type.name
    kind = basix.CellType[cell]
    reference = reference_points(cell, 0, rng.integers(2**16))
    normals = basix.cell.facet_outward_normals(kind)
    on_facets = basix.geometry(kind)[[facet[0] for facet in basix.topology(kind)[-2]]]
    is_on = np.abs(reference @ normals.T - (on_facets * normals).sum(axis=1)) < 1e-14
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    slopes = element.tabulate(1, reference)[1:, ..., 0] @ nodes_of(domain)[0, :, : DIMS[cell]]
    outward = np.linalg.solve(slopes.swapaxes(0, 1), normals.T[None])
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    mixed = np.einsum("ndf,nf->nd", outward, is_on * rng.uniform(0.1, 1, is_on.shape))
    return mapped_forward(domain, reference), mixed / np.linalg.norm(mixed, axis=1, keepdims=True)
