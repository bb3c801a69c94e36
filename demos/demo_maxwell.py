"""Maxwell's equations with Nédélec elements: a ring of alternating current in a metal box.

curl curl E - k²E = J inside, and n × E = 0 on the walls. The magnetic field is proportional to
curl E, which is a network with the same hidden layers.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.domains import on_boundary
from plumbing.pictures import caption, picture
from plumbing.reference import difference
from plumbing.report import check, largest, say

WAVENUMBER = 3.0

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 7, 7, 7)
V = fem.functionspace(domain, ("N1curl", 2))
E, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
r = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.5, 0.5])
J = 1000 * ufl.exp(-20 * ufl.dot(r, r)) * ufl.as_vector([-r[1], r[0], 0])
a = (ufl.inner(ufl.curl(w), ufl.curl(v)) - WAVENUMBER**2 * ufl.inner(w, v)) * ufl.dx
L = ufl.inner(J, v) * ufl.dx(degree=5)
linear_problem(a, L, E, [on_boundary(fem.Function(V))]).solve()

electric = dm.convert(E)
magnetic = electric.curl()
say(electric)
check("network - DOLFINx", difference(electric, E, domain), 1e-12)
check("curl of the network - curl in DOLFINx", difference(magnetic, ufl.curl(E), domain), 1e-12)

# The boundary belongs to the network's domain, and the boundary condition holds on it.
wall = np.random.default_rng(domain.comm.rank).random((1000, 3)) * [0, 1, 1]
on_wall = electric(wall, outside="raise")
check("tangential / normal field on a wall", on_wall[:, 1:] / largest(on_wall[:, 0]), 1e-10)

electric, magnetic = electric.assemble(root=0), magnetic.assemble(root=0)
if domain.comm.rank == 0:
    with picture("demo_maxwell", "ab", (10, 4)) as (left, right):
        ticks = np.linspace(0, 1, 100)
        s, t = np.meshgrid(ticks, ticks)
        middle = np.full_like(s, 0.5)
        lines = {"color": "w", "linewidth": 0.6, "density": 0.8}
        electric.plot(left, at={"z": 0.5})
        caption(left, "Electric field, in the plane of the ring", "|E|")
        field = electric(np.stack([s, t, middle], axis=-1))
        left.streamplot(s, t, field[..., 0], field[..., 1], **lines)
        magnetic.plot(right, at={"y": 0.5}, cmap="magma")
        caption(right, "Magnetic field, across the ring", "|curl E|")
        field = magnetic(np.stack([s, middle, t], axis=-1))
        right.streamplot(s, t, field[..., 0], field[..., 2], **lines)
        right.set(xlim=(0, 1), ylim=(0, 1))
