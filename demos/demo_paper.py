"""The paper's scalar representation theorem, built literally in NumPy, in the paper's notation.

Each step says where the package does the same, and why it does it in another way.
"""

from mpi4py import MPI

import numpy as np

import dolfinx_mlp as dm
from plumbing.pictures import picture
from plumbing.report import check

d = 2
k = 2

# Eight triangles. The package sorts vertices and cells by their coordinates, so that no numbering
# or partition changes the network (mesh/facets.py, mesh/faces.py). We sort them in the same way.
points, cells = dm.kuhn_mesh(d, 2)
mesh = points[np.sort(cells, axis=1)]
mesh = mesh[np.lexsort(mesh.mean(axis=1).T[::-1])]
N = len(mesh)

# The multi-indices β, each with a zero in front as in the paper's β°. There are M of them.
beta = np.rint(k * dm.lattice(d, k))
beta[:, 0] = 0
M = len(beta)

# The function v is a polynomial of degree k on each triangle, given by its nodal values p.
p = np.random.default_rng(0).uniform(-1, 1, (N, M))

# The first layer is λ(x) = W x + b, the barycentric coordinates of every triangle.
# The package merges the facets that lie in one plane (construct/planes.py), which leaves the
# theorem's 2H neurons. It also shifts each by a few ulps (layers/localizer.py), because on most
# meshes rounding keeps λ from being exactly zero on a facet. Here all coordinates are halves.
homogeneous = np.concatenate([mesh, np.ones((N, d + 1, 1))], axis=2)
W_and_b = np.linalg.inv(homogeneous).swapaxes(1, 2).reshape(N * (d + 1), d + 1)
W_I = W_and_b[:, :d]
b_I = W_and_b[:, d]

# The second layer is the localizer
#     f = (k + 1) 1·ρ0(λ) + (β° - (k + 1) 1)·ρ1(λ) + 1 - (k + 1) d,
# which is L = 1 + β·λ inside its triangle, and not positive elsewhere.
# The package has larger constants than k + 1 (layers/localizer.py), to leave room for that shift.
W_II_0 = np.kron(np.eye(N), np.full((M, d + 1), k + 1))
W_II_1 = np.kron(np.eye(N), beta - (k + 1))
b_II = np.full(N * M, 1 - (k + 1) * d)

# The output weights u solve A u = p on each triangle, so that the sum of u L^k is v.
# The package solves with the appendix's factors (polynomial/newton.py). Above degree 1 it takes
# other forms than L by default (polynomial/bases.py), since A loses digits quickly as k grows.
A = (1 + beta @ beta.T / k) ** k
W_III = np.linalg.solve(A, p.T).T.reshape(1, N * M)


def rho(power, t):
    return np.where(t > 0, t**power, 0)


def second_layer(x, W1, b1, W20, W21, b2):
    """The neurons' outputs `(neurons, points)`."""
    t = W1 @ x.T + b1[:, None]
    return rho(k, W20 @ rho(0, t) + W21 @ rho(1, t) + b2[:, None])


# This grid has points outside the mesh, on its edges and at its vertices.
ticks = np.arange(-16, 145) / 128
grid = np.stack(np.meshgrid(ticks, ticks), axis=-1)
x = grid.reshape(-1, d)
neurons = second_layer(x, W_I, b_I, W_II_0, W_II_1, b_II)
v = (W_III @ neurons)[0]

# The theorem's network is zero on the edges. The package's default gives each edge to one of its
# triangles instead (construct/constructions/closures.py), so here we ask for the paper's choices.
own_cells = np.arange(N * (d + 1)).reshape(N, d + 1)
net = dm.from_arrays(
    mesh.reshape(-1, d), own_cells, p, k, construction="zero-skeleton", basis="paper"
)
w = net.layers()
own_neurons = second_layer(x, w.W1, w.b1, w.W20, w.W21, w.b2)
check("output weights, package - paper", w.W3 - W_III, 1e-12)
check("second layer's neurons, package - paper", own_neurons - neurons, 1e-12)
check("values, package - paper", (w.W3 @ own_neurons)[0] - v, 1e-12)

# Only M neurons fire at a point. net(x) searches for them (locate/), and skips all others.
check("net(x) - paper", net(x, outside=0) - v, 1e-12)

if MPI.COMM_WORLD.rank == 0:
    with picture("demo_paper", "ab", (8, 3.4)) as (left, right):
        titles = ["One neuron of the second layer", f"The weighted sum of all {N * M}"]
        for ax, values, title in zip((left, right), (neurons[3 * M + 4], v), titles, strict=True):
            firing = np.ma.masked_equal(values.reshape(grid.shape[:2]), 0)
            ax.figure.colorbar(ax.pcolormesh(ticks, ticks, firing), ax=ax)
            ax.triplot(*points.T, cells, color="k", linewidth=1)
            ax.set(aspect="equal", title=title)
