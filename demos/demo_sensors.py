"""Recover a field from noisy, scattered sensors by training the network in JAX.

The parameters are the function's DOFs, so what is learnt is again a finite element function.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.optimize import minimize

import dolfinx_mlp as dm
from plumbing.domains import distribute
from plumbing.learning import import_jax
from plumbing.meshes import PLATE, plate_with_holes
from plumbing.pictures import picture
from plumbing.reference import sample
from plumbing.report import check, say

jax = import_jax()
NOISE, SMOOTHING = 0.1, 1e-3


def truth(x):
    return np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1] - x[:, 0])


comm = MPI.COMM_WORLD
domain = distribute(*plate_with_holes(spacing=0.2))
u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
net = dm.convert(u)
whole = net.assemble()
model = whole.to_jax(dofs=True)

rng = np.random.default_rng(0)
sensors, everywhere = (PLATE * rng.random((count, 2)) for count in (1500, 3000))
sensors, everywhere = (x[whole.probe(x).inside] for x in (sensors, everywhere))
readings = truth(sensors) + NOISE * rng.standard_normal(len(sensors))


@jax.jit
@jax.value_and_grad
def loss(dofs):
    """The misfit, and a price on slopes that fills the gaps between sensors."""
    misfit = model(sensors, dofs) - readings
    slopes = jax.grad(lambda x: model(x, dofs).sum())(everywhere)
    return (misfit**2).mean() + SMOOTHING * (slopes**2).sum(axis=1).mean()


# One rank trains. The vector has DOLFINx's global numbering, so each rank owns a slice of it.
fit = minimize(loss, model.dofs, jac=True, method="L-BFGS-B") if comm.rank == 0 else None
dofs = comm.bcast(fit and fit.x)
start, end = u.function_space.dofmap.index_map.local_range
u.x.array[: end - start] = dofs[start:end]
u.x.scatter_forward()

say(f"trained {len(dofs)} DOFs on {len(sensors)} sensors with noise {NOISE}")
x, recovered = (np.concatenate(comm.allgather(array)) for array in sample(u, domain))
check("trained model - the Function in DOLFINx", model(x[:, :2], dofs) - recovered, 1e-12)
rms = np.sqrt(np.mean((recovered - truth(x)) ** 2))
check("Function - true field, root mean square", rms, NOISE / 2)

net.update(u)
whole = net.assemble(root=0)
if whole is not None:
    with picture("demo_sensors", "ab", (12, 3), sharex=True, sharey=True) as (left, right):
        colours = {"cmap": "RdBu_r", "vmin": -1.2, "vmax": 1.2}
        left.scatter(*sensors.T, c=readings, s=14, edgecolors="0.5", linewidths=0.2, **colours)
        left.set(title="Noisy readings", aspect="equal", xlabel="x", ylabel="y")
        whole.plot(right, **colours).set_title("The recovered function")
