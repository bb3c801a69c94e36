"""A time loop that saves a series: a puff of dye drifts down a channel and spreads.

The hidden layers depend on the mesh alone. So convert once and locate the probes once; each step
then only renews the output weights. The series then gives a training array, with no DOLFINx.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.pictures import OUTPUT, caption, picture
from plumbing.reference import difference
from plumbing.report import check, say

DIFFUSIVITY, SPEED, STEP = 0.004, 1.0, 0.0125
STATIONS = np.array([[0.7, 0.5], [1.0, 0.42], [1.3, 0.55]])


def exact(x, t):
    """The puff in an unbounded stream. It hardly reaches the channel's walls."""
    initial, spread = 0.03, 0.03 + 4 * DIFFUSIVITY * t
    return initial / spread * np.exp(-((x[0] - 0.5 - SPEED * t) ** 2 + (x[1] - 0.5) ** 2) / spread)


domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [32, 16])
V = fem.functionspace(domain, ("Lagrange", 2))
u, before, w, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
u.interpolate(lambda x: exact(x, 0))
midway = (w + before) / 2
residual = ufl.inner((w - before) / STEP + SPEED * midway.dx(0), v) * ufl.dx
residual += DIFFUSIVITY * ufl.inner(ufl.grad(midway), ufl.grad(v)) * ufl.dx
problem = linear_problem(ufl.lhs(residual), ufl.rhs(residual), u)

fields = {"dye": u, "flux": u * ufl.as_vector([SPEED, 0]) - DIFFUSIVITY * ufl.grad(u)}
net, folder = dm.convert(fields), OUTPUT / "demo_time_loop.mlp"
probe = net["dye"].probe(STATIONS)
times, readings = STEP * np.arange(81), [probe()]
net.save(folder, time=0)
for step, t in enumerate(times[1:], 1):
    before.x.array[:] = u.x.array
    problem.solve()
    net.update(fields)
    readings.append(probe())
    if step % 8 == 0:
        net.save(folder, time=t)

readings, expected = np.array(readings), exact(STATIONS.T, times[:, None])
check("updated network - DOLFINx", difference(net["dye"], u, domain), 1e-12)
check("probe readings - exact solution", readings - expected, 1e-2)

series = dm.load(folder)
grid = np.stack(np.meshgrid(np.linspace(0, 2, 64), np.linspace(0, 1, 32)), axis=2)
pixels = series.probe(grid)
training = np.array([pixels.at(t)() for t in series.times])
say(f"training array {training.shape}: times, rows, columns, then the components of {series.names}")
check("last picture - network", training[-1] - net(grid), 1e-12)

if domain.comm.rank == 0:
    np.save(OUTPUT / "demo_time_loop.npy", training)
    with picture("demo_time_loop", "ab", (11, 3), width_ratios=[4, 3]) as (left, right):
        series["dye"].plot(left, cmap="Blues")
        caption(left, f"The network at t = {times[-1]:g}, and the probes", "dye")
        left.scatter(*STATIONS.T, c=["C0", "C1", "C2"], edgecolors="w", s=60)
        right.plot(times, expected, "k", linewidth=0.8)
        right.plot(times, readings, ".")
        right.set(title="Readings (dots) and the exact solution", xlabel="t")
