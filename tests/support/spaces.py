"""Pairs of a mesh and an element, with every kind of each."""

import basix
import numpy as np
from basix.ufl import element, mixed_element, quadrature_element

from tests.support import fem
from tests.support.cells import KINDS, bent, grid, sheared

VARIANT = basix.LagrangeVariant
MESHES = KINDS | {
    "triangles": lambda **o: grid("triangle", 3, sheared, hole=True, **o),
    "tetrahedra": lambda **o: grid("tetrahedron", 2, sheared, **o),
    "cubic triangles": lambda **o: grid("triangle", 2, bent, 3, **o),
    "flat in 3D": lambda **o: grid(
        "triangle", 2, lambda x: np.column_stack([x, np.full(len(x), 0.7)]), **o
    ),
}


def taylor_hood(cell, dim):
    return mixed_element([element("P", cell, 2, shape=(dim,)), element("P", cell, 1)])


def nested(cell):
    inner = mixed_element([element("N1curl", cell, 2), element("P", cell, 3)])
    return mixed_element([element("DG", cell, 1, shape=(2,)), inner])


def with_own_rule(cell):
    points = np.array([[0.1, 0.2], [0.6, 0.3]])
    return quadrature_element(cell, (2,), points=points, weights=np.array([0.3, 0.2]))


# Each has the kind of mesh, the element on a type of cell, and whether its DOFs are plain values.
SPACES = {
    "P3": ("tetrahedra", lambda c: element("P", c, 3), True),
    "N1curl 2": ("tetrahedra", lambda c: element("N1curl", c, 2), False),
    "RTCF 2": ("skewed quadrilaterals", lambda c: element("RTCF", c, 2), False),
    "Taylor-Hood": ("curved triangles", lambda c: taylor_hood(c, 2), True),
    "nested": ("triangles", nested, False),
    "equispaced P4": ("cubic triangles", lambda c: element("P", c, 4, VARIANT.equispaced), True),
    "vector Q3": ("warped hexahedra", lambda c: element("Q", c, 3, shape=(3,)), True),
    "Legendre DG2": ("quadrilaterals", lambda c: element("DG", c, 2, VARIANT.legendre), True),
    "symmetric": ("triangles", lambda c: element("DG", c, 1, shape=(2, 2), symmetry=True), True),
    "RT 2": ("curved tetrahedra", lambda c: element("RT", c, 2), False),
    "NCE 2": ("hexahedra", lambda c: element("NCE", c, 2), False),
    "P1 on prisms": ("warped prisms", lambda c: element("P", c, 1), True),
    "DG0 on a truss": ("truss", lambda c: element("DG", c, 0), True),
    "P2 on a shell": ("curved shell", lambda c: element("P", c, 2, shape=(3,)), True),
    "RT on a shell": ("curved shell", lambda c: element("RT", c, 2), False),
    "P3 on intervals": ("curved intervals", lambda c: element("P", c, 3), True),
    "BDM 2": ("triangles", lambda c: element("BDM", c, 2), False),
    "Regge": ("triangles", lambda c: element("Regge", c, 1), False),
    "CR": ("flat in 3D", lambda c: element("CR", c, 1), True),
    "Q1 on cubic cells": ("cubic quadrilaterals", lambda c: element("Q", c, 1), True),
}
QUADRATURE_SPACES = {
    "14 points": ("tetrahedra", lambda c: quadrature_element(c, degree=4), True),
    "own rule": ("curved triangles", with_own_rule, True),
    "one point": ("triangles", lambda c: quadrature_element(c, degree=1), True),
    "strain": (
        "skewed quadrilaterals",
        lambda c: basix.ufl.blocked_element(quadrature_element(c, degree=3), (2, 2), True),
        True,
    ),
    "mixed with points": (
        "triangles",
        lambda c: mixed_element([element("RT", c, 1), quadrature_element(c, degree=2)]),
        False,
    ),
}


def function_in(name, comm=fem.COMM, dtype=np.float64):
    kind, make, _ = (SPACES | QUADRATURE_SPACES)[name]
    domain = MESHES[kind](comm=comm)
    return fem.random_function(domain, make(domain.topology.cell_type.name), dtype)
