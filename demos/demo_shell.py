"""Heat in a curved shell: second-order triangles on a torus, and layers that are close."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.pictures import picture
from plumbing.report import check, largest, say

AROUND, ACROSS = 24, 10


def torus(long, short):
    radius = 1 + 0.4 * np.cos(short)
    return np.stack([radius * np.cos(long), radius * np.sin(long), 0.4 * np.sin(short)], axis=-1)


# Six nodes for each triangle, as Gmsh writes with order 2: the corners, then the edges' middles.
i, j = np.indices((2 * AROUND, 2 * ACROSS)).reshape(2, -1)
steps = np.array([[0, 2, 0, 1, 0, 1], [0, 0, 2, 1, 1, 0]])
starts = 2 * np.indices((AROUND, ACROSS)).reshape(2, -1, 1)
rows, columns = np.hstack([starts + steps[:, None], starts + 2 - steps[:, None]])
cells = rows % (2 * AROUND) * 2 * ACROSS + columns % (2 * ACROSS)
mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
domain = mesh.create_mesh(
    MPI.COMM_WORLD,
    cells=cells[mine],
    x=torus(np.pi * i / AROUND, np.pi * j / ACROSS)[mine],
    e=ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(3,))),
)

V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
flame = ufl.exp(-4 * ((x[0] - 0.8) ** 2 + (x[1] + 0.8) ** 2 + (x[2] - 0.3) ** 2))
linear_problem(
    (ufl.inner(ufl.grad(w), ufl.grad(v)) + w * v) * ufl.dx, flame * v * ufl.dx, u
).solve()

net = dm.convert(u)
say(net)
owned = slice(V.dofmap.index_map.size_local)
nodes, expected = V.tabulate_dof_coordinates()[owned], u.x.array[owned]
size = largest(expected)
check("network - DOLFINx, at the nodes", (net(nodes) - expected) / size, 1e-12)

# No two-hidden-layer network equals a function on curved cells, but one on flat pieces is close.
whole = net.assemble()
flat = whole.straighten(1e-2)
say(flat)
# These points are on the torus, and so a little off both meshes.
points = torus(*np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 2000)))
gaps = flat(points, outside="nearest") - whole(points, outside="nearest")
check("straightened - network", gaps / size, 1e-2)

if domain.comm.rank == 0:
    with picture("demo_shell", "ab", (11, 4), subplot_kw={"projection": "3d"}) as (left, right):
        whole.plot(left, cmap="inferno")
        whole.grad().plot(right)
        for ax, title in ((left, "Temperature"), (right, "Size of its tangential gradient")):
            ax.set_title(title)
            ax.set_axis_off()
