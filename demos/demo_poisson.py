"""Poisson's equation with Lagrange elements: solve, convert, evaluate, and look at the weights."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.domains import on_boundary
from plumbing.pictures import caption, picture
from plumbing.reference import difference
from plumbing.report import check, say


def exact(x, sin=np.sin):
    return sin(2 * np.pi * x[0] ** 2) * sin(np.pi * x[1])


domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
V = fem.functionspace(domain, ("Lagrange", 3))
u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
f = -ufl.div(ufl.grad(exact(ufl.SpatialCoordinate(domain), ufl.sin)))
a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
linear_problem(a, ufl.inner(f, v) * ufl.dx, u, [on_boundary(fem.Function(V))]).solve()

net = dm.convert(u)
say(net)
check("network - DOLFINx", difference(net, u, domain), 1e-12)

# Each rank may ask for any points, in its own cells or not. Only the solver's error is left.
x = np.random.default_rng(domain.comm.rank).random((500, 2))
values = net(x)
check("network - exact solution", values - exact(x.T), 1e-3)

# It is an ordinary perceptron. One column of these arrays belongs to each point.
whole = net.assemble()
mlp = whole.mlp()
t = mlp.W1 @ x.T + mlp.b1[:, None]
first = (t > 0) + np.maximum(t, 0)
second = np.maximum(mlp.W2 @ first + mlp.b2[:, None], 0) ** mlp.degree
check("weights multiplied by hand - network", (mlp.W3 @ second)[0] - values, 1e-11)

if domain.comm.rank == 0:
    with picture("demo_poisson", "ab", (10, 4)) as (left, right):
        whole.plot(left, cmap="RdBu_r")
        caption(left, "A network of widths {} and {}".format(*net.widths), "u")
        whole.grad().plot(right)
        caption(right, "Its gradient, from the same hidden layers", "|∇u|")
