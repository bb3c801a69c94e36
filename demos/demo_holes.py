"""Solve, convert, save, reload and compare, on a plate with holes or on a mesh of your own.

The body is heated evenly and cooled through its surface. With lengths in units of its size,
-Δu = 1 inside and ∂u/∂n = -50·u on the boundary.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.domains import distribute
from plumbing.mesh_files import read_mesh
from plumbing.meshes import plate_with_holes
from plumbing.pictures import OUTPUT, picture
from plumbing.reference import resolution, sample
from plumbing.report import check, largest, say, stop

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mesh", nargs="?", help="what meshio reads, or an .npz of points and cells")
path = parser.parse_args().mesh

comm = MPI.COMM_WORLD
points, cells = read_mesh(path) if path else plate_with_holes(spacing=0.045)
domain = distribute(points, cells)
dim = domain.topology.dim

extent = comm.bcast(np.ptp(points, axis=0) if comm.rank == 0 else None)
size = fem.Constant(domain, default_scalar_type(extent.max()))
V = fem.functionspace(domain, ("Lagrange", 2))
u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx + 50 / size * ufl.inner(w, v) * ufl.ds
L = ufl.inner(1 / size**2, v) * ufl.dx
say(f"solving for {V.dofmap.index_map.size_global:,} DOFs")
linear_problem(a, L, u, options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}).solve()

saved = OUTPUT / "demo_holes.mlp"
try:
    dm.convert(u).save(saved)
    net = dm.load(saved, comm)
except dm.Error as error:
    stop(error)
say(f"saved and reloaded {saved}\n{net}")

# net(x) computes only the neurons that fire at x. forward(x) multiplies out all of them, so it gets
# a sample; every rank holds some of the neurons, and their outputs add up. Only affine cells
# have such layers.
say("largest difference from DOLFINx, relative to the largest value")
limit, peak = 1e-12 + 100 * resolution(domain), largest(u.x.array)
places = {0: "at vertices", 1: "on edges", dim - 1: "on facets", dim: "inside cells"}
for face_dim, place in places.items():
    x, expected = sample(u, domain, face_dim)
    check(f"  {place}, routed", (net(x) - expected) / peak, limit)
    if not net.has_layers:
        continue
    few = np.random.default_rng(0).permutation(len(x))[: 200 // comm.size + 1]
    x, expected = (np.concatenate(comm.allgather(array[few])) for array in (x, expected))
    outputs = comm.allreduce(net.local.forward(x))
    check(f"  {place}, multiplied out", (outputs - expected) / peak, limit)

whole = net.assemble(root=0)
if whole is not None:
    with picture("demo_holes", "a", (8, 5)) as (ax,):
        thinnest = extent.argmin()
        cut = {"xyz"[thinnest]: np.median(points[cells, thinnest].mean(axis=1))}
        whole.plot(ax, cmap="magma", at=cut if dim == 3 else None)
        ax.ticklabel_format(scilimits=(-2, 4))
        # More edges than this would hide the field.
        if cells.shape[1] == 3 and len(cells) < 5000:
            ax.triplot(*points.T, cells, color="w", linewidth=0.3, alpha=0.5)
        title = "A P2 solution on cells that are not affine"
        if net.has_layers:
            title = "A P2 solution as a network of widths {:,} and {:,}".format(*net.widths)
        ax.set_title(f"{title}\n{ax.get_title()}".strip())
