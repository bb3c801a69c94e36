"""A run that refines its mesh, stops, and goes on from a checkpoint on another number of ranks.

Heat spreads from a moving source. Every few steps the mesh is refined anew around the source. All
snapshots go into one series, and a sensor's history is read from it at the end.
"""

import shutil

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.pictures import OUTPUT, caption, picture
from plumbing.report import check, say

STEP = 0.025
STEPS_PER_MESH = 8
DIFFUSIVITY = 0.02
SENSOR = [0.55, 0.55]
FOLDER = OUTPUT / "demo_restart.mlp"
WORLD = MPI.COMM_WORLD


def source_at(t):
    return np.array([0.25 + 0.5 * t, 0.5])


def space_around_source(comm, t):
    """P2 on a mesh that is finer around the source."""
    coarse = mesh.create_unit_square(comm, 12, 12)
    coarse.topology.create_entities(1)
    centre = source_at(t + STEP * STEPS_PER_MESH / 2)[:, None]
    edges = mesh.locate_entities(coarse, 1, lambda x: np.hypot(*(x[:2] - centre)) < 0.26)
    return fem.functionspace(mesh.refine(coarse, edges)[0], ("Lagrange", 2))


def advance(net, comm, first_step, last_step):
    """Go on from the network `net` of `first_step`, and return the sensor's readings."""
    readings = []
    for start in range(first_step, last_step, STEPS_PER_MESH):
        V = space_around_source(comm, STEP * start)
        u = net.to_function(V)
        before = u.copy()
        time = fem.Constant(V.mesh, STEP * start)
        x = ufl.SpatialCoordinate(V.mesh)
        heating = 10 * ufl.exp(-((x[0] - 0.25 - 0.5 * time) ** 2 + (x[1] - 0.5) ** 2) / 0.005)
        w = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        residual = ufl.inner((w - before) / STEP - heating, v) * ufl.dx
        residual += DIFFUSIVITY * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
        problem = linear_problem(ufl.lhs(residual), ufl.rhs(residual), u)

        net = dm.convert(u)
        sensor = net.probe(SENSOR)
        for _ in range(min(STEPS_PER_MESH, last_step - start)):
            time.value += STEP
            problem.solve()
            before.x.array[:] = u.x.array
            net.update(u)
            net.save(FOLDER, time=time, new_mesh=True, drop_later=True)
            readings.append(sensor())
    return readings


if WORLD.rank == 0:
    shutil.rmtree(FOLDER, ignore_errors=True)
cold = dm.convert(fem.Function(space_around_source(WORLD, 0)))
cold.save(FOLDER, time=0)
first_run = advance(cold, WORLD, 0, 22)
say(f"The first run stopped at t = {dm.load(FOLDER).times[-1]:g}. Ranks: {WORLD.size}.")
WORLD.barrier()

# The restart goes back to step 16, and `drop_later` removes what the first run wrote after that.
second_run = None
if WORLD.rank == 0:
    checkpoint = dm.load(FOLDER).at(16 * STEP)
    second_run = advance(checkpoint, MPI.COMM_SELF, 16, 40)
second_run = WORLD.bcast(second_run)

series = dm.load(FOLDER)
sensor = series.probe(SENSOR)
history = np.array([sensor.at(t)() for t in series.times])
say(f"The restart went on to t = {series.times[-1]:g}. Ranks: 1.")
check("history - readings during the runs", history - [0, *first_run[:16], *second_run], 1e-12)
check("restart - first run, where both have steps", history[17:23] - first_run[16:], 1e-10)

if WORLD.rank == 0:
    with picture("demo_restart", "ab", (9, 3.4)) as (left, right):
        series.plot(left, cmap="inferno")
        caption(left, "The last snapshot, and the sensor", "temperature")
        left.scatter(*SENSOR, c="C0", edgecolors="w", s=60)
        right.plot(series.times, history, ".-")
        right.axvline(16 * STEP, color="grey", linestyle="--")
        right.set(title="The sensor's history; the restart is dashed", xlabel="t")
