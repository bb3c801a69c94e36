"""Write plate.mlp: a hot spot moves along a plate with holes, which is cooled through its edges.

In the folder demos/, run: python -m data.solve_plate
"""

import shutil
from pathlib import Path

from mpi4py import MPI  # noqa: F401 - the wheel of DOLFINx needs it loaded first

import ufl
from dolfinx import fem

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.domains import distribute
from plumbing.meshes import plate_with_holes

CONDUCTIVITY = 0.1
COOLING = 0.3
STEPS = 24
FOLDER = Path(__file__).with_name("plate.mlp")

domain = distribute(*plate_with_holes(spacing=0.15))
V = fem.functionspace(domain, ("Lagrange", 2))
u = fem.Function(V)
before = fem.Function(V)
time = fem.Constant(domain, 0.0)

x = ufl.SpatialCoordinate(domain)
spot = ufl.as_vector([0.2 + 1.6 * time, 0.2 + 0.5 * ufl.sin(ufl.pi * time) ** 2])
source = 20 * ufl.exp(-25 * ufl.dot(x - spot, x - spot))
w = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
residual = (STEPS * (w - before) - source) * v * ufl.dx + COOLING * w * v * ufl.ds
residual += CONDUCTIVITY * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
problem = linear_problem(ufl.lhs(residual), ufl.rhs(residual), u)

shutil.rmtree(FOLDER, ignore_errors=True)
net = dm.convert({"temperature": u})
net.save(FOLDER, time=time)
for step in range(1, STEPS + 1):
    time.value = step / STEPS
    before.x.array[:] = u.x.array
    problem.solve()
    net.update({"temperature": u})
    net.save(FOLDER, time=time)
