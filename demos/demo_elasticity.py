"""Elasticity: the stress around a hole in a stretched plate, converted as a UFL expression.

The stress is a polynomial in each cell, so it needs no projection onto a function space first.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.domains import distribute, on_boundary
from plumbing.meshes import graded_ring
from plumbing.pictures import caption, picture
from plumbing.reference import difference
from plumbing.report import check, say

POISSON_RATIO = 0.3


def stress(u):
    """Plane stress, with a Young's modulus of one."""
    strain, nu = ufl.sym(ufl.grad(u)), POISSON_RATIO
    return ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2)) / (1 - nu**2)


def kirsch(y):
    """σxx above a hole of radius one in an infinite plate under unit tension."""
    return 1 + 0.5 / y**2 + 1.5 / y**4


domain = distribute(*graded_ring(radius=40, sectors=72))
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
stretched, no_load = fem.Function(V), fem.Function(V)
stretched.interpolate(lambda x: np.stack([x[0], -POISSON_RATIO * x[1]]))
far_away = on_boundary(stretched, where=lambda x: np.hypot(x[0], x[1]) > 2)
a = ufl.inner(stress(w), ufl.grad(v)) * ufl.dx
linear_problem(a, ufl.inner(no_load, v) * ufl.dx, u, [far_away]).solve()

net = dm.convert(stress(u))
say(net)
check("stress network - DOLFINx", difference(net, stress(u), domain), 1e-12)

# The hole is a polygon, and its corners disturb the stress in the cells that touch them.
y = np.linspace(1.1, 4, 30)
sigma_xx = net(np.column_stack([0 * y, y]))[:, 0, 0]
check("stress network / Kirsch's formula - 1", sigma_xx / kirsch(y) - 1, 1e-2)

whole = net.assemble(root=0)
if MPI.COMM_WORLD.rank == 0:
    with picture("demo_elasticity", "ab", (10, 4)) as (left, right):
        whole.plot(left, component=(0, 0), cmap="RdBu_r", vmin=-1, vmax=3)
        left.set(xlim=(-4, 4), ylim=(-4, 4))
        caption(left, "A plate under unit tension along x", "σxx")
        left.plot(0 * y, y, "k:")
        fine = np.linspace(1, 4, 200)
        right.plot(fine, kirsch(fine), "k", linewidth=1, label="Kirsch's formula")
        right.plot(y, sigma_xx, "o", markersize=4, label="network")
        right.set(title="σxx along the dotted line", xlabel="y")
        right.legend()
