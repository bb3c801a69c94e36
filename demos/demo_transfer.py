"""Couple two meshes for a hundred steps, with and without keeping the heat.

An insulated plate conducts along x on a mesh of triangles, and along y on one of quadrilaterals.
Each step solves on both, and hands the temperature over twice. No heat can leave the plate, so any
change of its content is the transfers'.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.pictures import caption, picture
from plumbing.report import check, say

STEPS = 100
# The conductivity times the time step.
SPREAD = 5e-5
comm = MPI.COMM_WORLD


class Solver:
    """Backward Euler for conduction along one `axis`, from `before` to `after`."""

    def __init__(self, domain, axis):
        V = fem.functionspace(domain, ("Lagrange", 1))
        self.before = fem.Function(V)
        self.after = fem.Function(V)
        w = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        a = (w * v + SPREAD * w.dx(axis) * v.dx(axis)) * ufl.dx
        self.solve = linear_problem(a, self.before * v * ufl.dx, self.after).solve


first = Solver(mesh.create_unit_square(comm, 31, 31), axis=0)
second = Solver(mesh.create_unit_square(comm, 20, 23, mesh.CellType.quadrilateral), axis=1)
net = dm.convert(first.before)
points, weights = net.quadrature(1)
probe = net.probe(points)


def heat_contents(conserve):
    there = dm.convert(first.after).transfer(second.before, conserve=conserve)
    back = dm.convert(second.after).transfer(first.before, conserve=conserve)
    first.before.interpolate(lambda x: np.exp(-800 * ((x[0] - 0.47) ** 2 + (x[1] - 0.54) ** 2)))
    contents = [comm.allreduce(weights @ probe(first.before))]
    for _ in range(STEPS):
        first.solve()
        there(first.after)
        second.solve()
        back(second.after)
        contents.append(comm.allreduce(weights @ probe(first.before)))
    return np.array(contents) / contents[0]


interpolated = heat_contents(conserve=False)
projected = heat_contents(conserve=True)
say(f"with interpolation, the heat changes by {100 * (interpolated[-1] - 1):+.1f} %")
check("change of the heat, with conserve=True", projected - 1, 1e-12)

net.update(first.before)
whole = net.assemble(root=0)
if comm.rank == 0:
    with picture("demo_transfer", "ab", (10, 3.5), width_ratios=[1, 1.4]) as (left, right):
        whole.plot(left, cmap="magma")
        caption(left, f"After {STEPS} steps, with conserve=True", "temperature")
        right.plot(interpolated, label="interpolation")
        right.plot(projected, label="conserve=True")
        right.set(title="The heat content, over that at the start", xlabel="step")
        right.legend()
