"""Train the nodes and the DOFs together, on a domain with a singular corner.

The solution of -Δu = 1 on an L has the least energy. On a fixed mesh only the DOFs can lower that.
With free nodes, the cells also crowd into the corner, and the error falls much further.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.optimize import minimize

import dolfinx_mlp as dm
from plumbing.domains import distribute
from plumbing.learning import import_jax
from plumbing.pictures import caption, picture
from plumbing.report import COMM, check, say

jax = import_jax()
# The integral of |∇u|² for the true solution, the usual reference value for this domain.
TRUE_SQUARE = 0.21407580
# The price on a cell that shrinks to nothing.
BARRIER = 2e-5

points, cells = dm.kuhn_mesh(2, 6)
points = (2 * points - 1).round(12)
cells = cells[(points[cells].mean(axis=1) * [1, -1] < 0).any(axis=1)]
used, cells = np.unique(cells, return_inverse=True)
domain = distribute(points[used], cells.reshape(-1, 3), MPI.COMM_SELF)
net = dm.convert(fem.Function(fem.functionspace(domain, ("Lagrange", 3))))

rule = net.quadrature(4)
layer = net.probe(rule.points).to_jax()
x, y = net.mesh.nodes.T
free_dofs = np.setdiff1d(np.arange(len(net.dofs)), net.boundary_dofs())
# A node on the boundary may slide along it.
is_upright = (np.abs(x) == 1) | ((x == 0) & (y <= 0))
is_level = (np.abs(y) == 1) | ((y == 0) & (x >= 0))
free_coordinates = np.nonzero(~np.column_stack([is_upright, is_level]))


def state_of(unknowns):
    """The DOFs and the nodes. Without further unknowns after the DOFs, the nodes stay."""
    dofs = layer.dofs.at[free_dofs].set(unknowns[: len(free_dofs)])
    if len(unknowns) == len(free_dofs):
        return dofs, layer.nodes
    return dofs, layer.nodes.at[free_coordinates].add(unknowns[len(free_dofs) :])


def energy_and_growth(unknowns):
    _, values, gradients, jacobians = layer(*state_of(unknowns))
    growth = jax.numpy.linalg.det(jacobians)
    density = (gradients**2).sum(axis=1) / 2 - values
    return rule.weights @ (growth * density), growth


def loss(unknowns):
    energy, growth = energy_and_growth(unknowns)
    barrier = -BARRIER * jax.numpy.log(abs(growth)).mean()
    # The optimizer takes back a step that folds a cell.
    return energy + barrier + jax.numpy.where(growth.min() > 0, 0, np.inf)


value_and_slope = jax.jit(jax.value_and_grad(loss))


@jax.jit
def curvature(unknowns, direction):
    return jax.jvp(jax.grad(loss), [unknowns], [direction])[1]


def train(start):
    options = {"initial_trust_radius": 0.1, "gtol": 1e-6, "maxiter": 50}
    derivatives = {"jac": True, "hessp": curvature}
    return minimize(value_and_slope, start, method="trust-ncg", options=options, **derivatives).x


def error_of(unknowns):
    """The error in energy, over the size of the true solution."""
    return np.sqrt(1 + 2 * energy_and_growth(unknowns)[0] / TRUE_SQUARE)


on_fixed_mesh = train(np.zeros(len(free_dofs)))
trained = train(np.concatenate([on_fixed_mesh, np.zeros(len(free_coordinates[0]))]))
errors = [error_of(on_fixed_mesh), error_of(trained)]
say(f"error in energy: {errors[0]:.2%} on the fixed mesh, and {errors[1]:.2%} with trained nodes")
check("error with trained nodes / on the fixed mesh", errors[1] / errors[0], 0.5)

# `replace` would refuse a folded cell.
results = [net.replace(*state_of(unknowns)) for unknowns in (on_fixed_mesh, trained)]
moved = layer(*state_of(trained))
check("mlp() - the trained layer", results[1].mlp()(moved.points).ravel() - moved.values, 1e-12)

if COMM.rank == 0:
    titles = ["Fixed nodes", "Trained nodes"]
    with picture("demo_nodes", "ab", (10, 4.2)) as axes:
        for ax, result, title, error in zip(axes, results, titles, errors, strict=True):
            result.plot(ax, cmap="viridis")
            caption(ax, f"{title}: error in energy {error:.1%}", "u")
            ax.triplot(*result.mesh.nodes.T, result.mesh.cells, color="white", linewidth=0.6)
