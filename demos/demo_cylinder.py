"""Flow past a cylinder, saved with its tagged boundaries.

The channel and the inflow are those of Schäfer and Turek's benchmark at Re = 100, on a coarse mesh.
Afterwards, `cylinder_forces.py` draws the drag and the lift from the saved folder alone.
"""

import shutil

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.domains import distribute
from plumbing.meshes import CHANNEL, channel_with_cylinder
from plumbing.pictures import OUTPUT, caption, picture
from plumbing.report import check, say

VISCOSITY = 1e-3
STEP = 0.025
STEP_COUNT = 120
FOLDER = OUTPUT / "demo_cylinder.mlp"
TAGS = {"inlet": 1, "outlet": 2, "walls": 3, "cylinder": 4}
WORLD = MPI.COMM_WORLD

domain = distribute(*channel_with_cylinder())
domain.topology.create_connectivity(1, 2)
facets = mesh.exterior_facet_indices(domain.topology)
x, y, _ = mesh.compute_midpoints(domain, 1, facets).T
sides = [np.isclose(x, 0), np.isclose(x, CHANNEL[0]), np.isclose(y, 0) | np.isclose(y, CHANNEL[1])]
numbers = np.select(sides, [TAGS["inlet"], TAGS["outlet"], TAGS["walls"]], TAGS["cylinder"])
facet_tags = mesh.meshtags(domain, 1, facets, numbers.astype(np.int32))

velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
V = W.sub(0).collapse()[0]
inflow = fem.Function(V)
inflow.interpolate(lambda x: np.outer([6, 0], x[1] * (CHANNEL[1] - x[1]) / CHANNEL[1] ** 2))
bcs = []
for name, value in (("inlet", inflow), ("walls", fem.Function(V)), ("cylinder", fem.Function(V))):
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, facet_tags.find(TAGS[name]))
    bcs.append(fem.dirichletbc(value, dofs, W.sub(0)))

# The steps are BDF2, and the velocity that carries the flow is extrapolated from the last two.
w, last, before_last = (fem.Function(W) for _ in range(3))
u, p = ufl.TrialFunctions(W)
v, q = ufl.TestFunctions(W)
u1 = ufl.split(last)[0]
u2 = ufl.split(before_last)[0]
acceleration = (3 * u - 4 * u1 + u2) / (2 * STEP) + ufl.grad(u) * (2 * u1 - u2)
residual = ufl.inner(acceleration, v) + VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(v))
residual = (residual - p * ufl.div(v) - ufl.div(u) * q) * ufl.dx
problem = linear_problem(ufl.lhs(residual), ufl.rhs(residual), w, bcs)

stress = 2 * VISCOSITY * ufl.sym(ufl.grad(w.sub(0))) - w.sub(1) * ufl.Identity(2)
on_cylinder = ufl.ds(domain, subdomain_data=facet_tags)(TAGS["cylinder"])
force_forms = [fem.form(-(stress * ufl.FacetNormal(domain))[i] * on_cylinder) for i in range(2)]

if WORLD.rank == 0:
    shutil.rmtree(FOLDER, ignore_errors=True)
fields = {"u": w.sub(0), "p": w.sub(1)}
tag_names = {name: (1, number) for name, number in TAGS.items()}
net = dm.convert(fields, tags=facet_tags, tag_names=tag_names)
forces = []
for step in range(1, STEP_COUNT + 1):
    problem.solve()
    before_last.x.array[:] = last.x.array
    last.x.array[:] = w.x.array
    net.update(fields)
    net.save(FOLDER, time=step * STEP)
    forces.append([WORLD.allreduce(fem.assemble_scalar(form)) for form in force_forms])
say(f"saved {STEP_COUNT} steps to {FOLDER}")

points, weights, normals = net.quadrature(2, facets="outlet")
outflow = WORLD.allreduce(weights @ (net["u"](points) * normals).sum(axis=1))
check("flow through the outlet - inflow", outflow - CHANNEL[1], 1e-12)

if WORLD.rank == 0:
    np.save(OUTPUT / "demo_cylinder_forces.npy", forces)
    with picture("demo_cylinder", "a", (9, 2.4)) as (ax,):
        dm.load(FOLDER)["u"].plot(ax, cmap="viridis")
        caption(ax, f"The flow at t = {STEP_COUNT * STEP:g}", "speed")
