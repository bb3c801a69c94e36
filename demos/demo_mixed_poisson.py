"""Mixed Poisson with Raviart–Thomas and DG elements: flow between two wells, around a clay wall.

The flux σ = -κ∇p has div σ = f, and p = 0 on the boundary. Each sub-function becomes a network,
and the flux's network conserves mass at every point, as the finite element function does.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.pictures import caption, picture
from plumbing.reference import difference
from plumbing.report import check


def box(x, centre, half_sides):
    return 1.0 * (np.abs(x[:2].T - centre) < half_sides).all(axis=1)


def wells(x):
    return box(x, [0.25, 0.35], 0.05) - box(x, [0.75, 0.65], 0.05)


# The sides of the boxes lie on mesh lines, so these two functions hold them exactly.
domain = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
cellwise = fem.functionspace(domain, ("DG", 0))
f, kappa = fem.Function(cellwise), fem.Function(cellwise)
f.interpolate(wells)
kappa.interpolate(lambda x: 1 - 0.99 * box(x, [0.5, 0.5], [0.05, 0.2]))

elements = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
(sigma, p), (tau, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = ufl.inner(sigma / kappa, tau) - ufl.inner(p, ufl.div(tau)) - ufl.inner(ufl.div(sigma), q)
solution = fem.Function(W)
linear_problem(a * ufl.dx, -ufl.inner(f, q) * ufl.dx, solution).solve()

flux, pressure = dm.convert(solution.sub(0)), dm.convert(solution.sub(1))
check("flux network - DOLFINx", difference(flux, solution.sub(0).collapse(), domain), 1e-12)
check("pressure network - DOLFINx", difference(pressure, solution.sub(1).collapse(), domain), 1e-12)

x = np.random.default_rng(domain.comm.rank).random((5000, 2))
check("divergence of the flux network - source", flux.div()(x) - wells(x.T), 1e-10)

flux, pressure = flux.assemble(root=0), pressure.assemble(root=0)
if domain.comm.rank == 0:
    with picture("demo_mixed_poisson", "ab", (10, 4)) as (left, right):
        pressure.plot(left, cmap="RdBu_r")
        caption(left, "Pressure, from DG elements", "p")
        flux.plot(right)
        caption(right, "Flux, from Raviart–Thomas elements", "|σ|")
        ticks = np.linspace(0, 1, 200)
        arrows = flux(np.stack(np.meshgrid(ticks, ticks), axis=-1))
        right.streamplot(ticks, ticks, arrows[..., 0], arrows[..., 1], color="w", linewidth=0.6)
