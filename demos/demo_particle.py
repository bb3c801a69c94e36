"""Find where a particle started, by gradient descent through a saved unsteady flow.

The flow is two gyres whose border swings to and fro (Shadden, Lekien and Marsden, 2005). The export
of its series is differentiable in x and t, and so is any time stepper that is built on it.
"""

import shutil

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import dolfinx_mlp as dm
from plumbing.learning import import_jax
from plumbing.pictures import OUTPUT, caption, picture
from plumbing.report import COMM, check, say

jax = import_jax()
FOLDER = OUTPUT / "demo_particle.mlp"
END = 5.0
STEPS = 200
TRUE_START = np.array([0.7, 0.3])
FIRST_GUESS = np.array([0.45, 0.2])


def gyres(x, t):
    swing = 0.25 * np.sin(0.2 * np.pi * t)
    phase = np.pi * (swing * x[0] ** 2 + (1 - 2 * swing) * x[0])
    stretch = 2 * swing * x[0] + 1 - 2 * swing
    across = -np.sin(phase) * np.cos(np.pi * x[1])
    return 0.1 * np.pi * np.array([across, np.cos(phase) * np.sin(np.pi * x[1]) * stretch])


if COMM.rank == 0:
    shutil.rmtree(FOLDER, ignore_errors=True)
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [32, 16])
u = fem.Function(fem.functionspace(domain, ("Lagrange", 2, (2,))))
net = dm.convert(u)
for time in np.linspace(0, END, 21):
    u.interpolate(lambda x, t=time: gyres(x, t))
    net.update(u)
    net.save(FOLDER, time=time)

# From here on, nothing needs DOLFINx. SciPy finds where the particle is seen at the end.
series = dm.load(FOLDER)
truth = solve_ivp(lambda t, x: series(x, time=t), (0, END), TRUE_START, rtol=1e-9, atol=1e-9).y.T
velocity = series.to_jax(time=True, outside=0)


def runge_kutta_step(x, t):
    step = END / STEPS
    first = velocity(x, t)
    second = velocity(x + step / 2 * first, t + step / 2)
    third = velocity(x + step / 2 * second, t + step / 2)
    fourth = velocity(x + step * third, t + step)
    new = x + step / 6 * (first + 2 * second + 2 * third + fourth)
    return new, new


def miss_and_path(start):
    end, path = jax.lax.scan(runge_kutta_step, start, np.linspace(0, END, STEPS, endpoint=False))
    return ((end - truth[-1]) ** 2).sum(), path


# The descent has momentum, since the flow shears the particles' paths.
slope_and_path = jax.jit(jax.grad(miss_and_path, has_aux=True))
guesses = [FIRST_GUESS]
move = np.zeros(2)
for _ in range(300):
    move = 0.85 * move - 0.02 * slope_and_path(guesses[-1])[0]
    guesses.append(np.asarray(guesses[-1] + move))
say(f"The particle started at {guesses[-1].round(5)}.")
check("found start - true start", guesses[-1] - TRUE_START, 1e-4)

if COMM.rank == 0:
    with picture("demo_particle", "a", (9, 4.2)) as (ax,):
        series.plot(ax, cmap="Blues")
        caption(ax, "The flow at the end, and two paths through it", "speed")
        first_path = np.vstack([FIRST_GUESS, slope_and_path(FIRST_GUESS)[1]])
        ax.plot(*first_path.T, "--", color="0.3", label="from the first guess")
        ax.plot(*truth.T, color="C3", label="the particle")
        ax.plot(*np.transpose(guesses), ".-", color="C1", label="the guesses of its start")
        ax.scatter(*truth[-1], color="C3", marker="*", s=150, zorder=3, label="where it was seen")
        ax.legend(loc="upper right")
