"""A run that refines its mesh, stops, and goes on from its folder alone on another number of ranks.

Heat spreads from a moving source, and leaves through a tagged wall. Where the material has once
been hot, it conducts better. That memory is a field at quadrature points, as a plastic strain is.
"""

import shutil
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.pictures import OUTPUT, caption, picture
from plumbing.report import check, say

STEP = 0.025
RULE_DEGREE = 4
COLD_WALL = 1
SENSOR = [0.55, 0.55]
FOLDER = OUTPUT / "demo_restart.mlp"
WORLD = MPI.COMM_WORLD


def cold_state(domain):
    """The fields and the facets' tags on a new mesh. The restart does not call this."""
    at_points = basix.ufl.quadrature_element("triangle", degree=RULE_DEGREE)
    fields = {
        "temperature": fem.Function(fem.functionspace(domain, ("Lagrange", 2))),
        "peak": fem.Function(fem.functionspace(domain, at_points)),
    }
    wall = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    return fields, mesh.meshtags(domain, 1, wall, COLD_WALL)


def advance(fields, facet_tags, first_step, last_step, **save_options):
    """Solve and save the steps after `first_step`, and return the sensor's readings."""
    u = fields["temperature"]
    peak = fields["peak"]
    domain = u.function_space.mesh
    before = u.copy()
    time = fem.Constant(domain, STEP * first_step)
    x = ufl.SpatialCoordinate(domain)
    heating = 10 * ufl.exp(-((x[0] - 0.25 - 0.5 * time) ** 2 + (x[1] - 0.5) ** 2) / 0.005)
    w = ufl.TrialFunction(u.function_space)
    v = ufl.TestFunction(u.function_space)
    dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": RULE_DEGREE})
    ds = ufl.Measure("ds", domain, subdomain_data=facet_tags)
    residual = ufl.inner((w - before) / STEP - heating, v) * dx + ufl.inner(w, v) * ds(COLD_WALL)
    residual += 0.02 * (1 + peak) * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx
    problem = linear_problem(ufl.lhs(residual), ufl.rhs(residual), u)
    points = basix.make_quadrature(basix.CellType.triangle, RULE_DEGREE)[0]
    new_peak = fem.Expression(ufl.max_value(peak, u), points)

    # Between its points, the network shows a linear fit to the quadrature field.
    net = dm.convert(fields, degree=1, tags=facet_tags)
    sensor = net["temperature"].probe(SENSOR)
    readings = []
    for _ in range(first_step, last_step):
        time.value += STEP
        problem.solve()
        before.x.array[:] = u.x.array
        peak.interpolate(new_peak)
        net.update(fields)
        net.save(FOLDER, time=time, **save_options)
        readings.append(sensor())
    return readings


if WORLD.rank == 0:
    shutil.rmtree(FOLDER, ignore_errors=True)
coarse = mesh.create_unit_square(WORLD, 12, 12)
first_run = advance(*cold_state(coarse), 0, 8)

coarse.topology.create_entities(1)
along_path = mesh.locate_entities(coarse, 1, lambda x: np.abs(x[1] - 0.5) < 0.2)
fields, facet_tags = cold_state(mesh.refine(coarse, along_path)[0])
last_state = dm.load(FOLDER, WORLD)
last_state["temperature"].to_function(fields["temperature"])
# On another mesh, quadrature data can only come from their fit, and a warning says so.
with warnings.catch_warnings(action="ignore"):
    last_state["peak"].to_function(fields["peak"])
first_run += advance(fields, facet_tags, 8, 22, new_mesh=True)
say(f"The first run stopped at t = {dm.load(FOLDER, WORLD).times[-1]:g}. Ranks: {WORLD.size}.")

# The restart goes back to step 16, and `drop_later` removes what the first run wrote after that.
second_run = None
if WORLD.rank == 0:
    checkpoint = dm.load(FOLDER).at(16 * STEP)
    domain, _, facet_tags = checkpoint.to_mesh(MPI.COMM_SELF)
    fields = checkpoint.to_function(domain)
    second_run = advance(fields, facet_tags, 16, 40, drop_later=True)
second_run = WORLD.bcast(second_run)

series = dm.load(FOLDER)
history = series["temperature"].probe(SENSOR).history()
say(f"The restart went on to t = {series.times[-1]:g}. Ranks: 1.")
check("history - readings during the runs", history - [*first_run[:16], *second_run], 1e-12)
check("restart - first run, where both have steps", history[16:22] - first_run[16:], 1e-10)

if WORLD.rank == 0:
    with picture("demo_restart", "ab", (9, 3.4)) as (left, right):
        series.plot(left, field="peak", cmap="inferno")
        caption(left, "The highest temperature so far, and the sensor", "temperature")
        left.scatter(*SENSOR, c="C0", edgecolors="w", s=60)
        right.plot(series.times, history, ".-")
        right.axvline(16 * STEP, color="grey", linestyle="--")
        right.set(title="The sensor's history; the restart is dashed", xlabel="t")
