"""Restart on a finer mesh, which matches the old one in neither its cells nor its boundary.

The old run's series is all that the new one needs, on any number of ranks.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_mlp as dm
from plumbing.domains import distribute
from plumbing.meshes import plate_with_holes
from plumbing.pictures import OUTPUT, picture
from plumbing.report import check, say

# Both spaces hold the cubic exactly, so any difference is the transfer's. This bounds its gradient.
STEEPEST = 3.75
# The holes are polygons. The two meshes' sides are at most this far apart.
WIDEST_GAP = 0.008


def cubic(x):
    return (x[0] - 1) ** 3 - 3 * (x[0] - 1) * (x[1] - 0.5) ** 2


comm = MPI.COMM_WORLD
fine, coarse = plate_with_holes(spacing=0.05), plate_with_holes(spacing=0.13)
source = fem.Function(fem.functionspace(distribute(*coarse), ("Lagrange", 3)))
source.interpolate(cubic)
dm.convert(source).save(OUTPUT / "demo_transfer.mlp", time=2.5)

net = dm.load(OUTPUT / "demo_transfer.mlp", comm)
target = net.to_function(fem.functionspace(distribute(*fine), ("Lagrange", 3)), within=WIDEST_GAP)
say(f"restarted at t = {net.times[-1]}")

nodes = target.function_space.tabulate_dof_coordinates()
errors, inside = target.x.array - cubic(nodes.T), net.probe(nodes).inside
strays = np.unique(np.vstack(comm.allgather(nodes[~inside].round(9))), axis=0)
say(f"{len(strays)} nodes of the target are outside the source, and take the nearest value")
check("target - formula, at nodes inside the source", errors[inside], 1e-12)
check("target - formula, at nodes outside it", errors[~inside], STEEPEST * WIDEST_GAP)

before, after = net.assemble(root=0), dm.convert(target).assemble(root=0)
if comm.rank == 0:
    with picture("demo_transfer", "ab", (12, 3)) as (left, right):
        for ax, whole, (points, cells) in (left, before, coarse), (right, after, fine):
            whole.plot(ax, cmap="RdBu_r", vmin=-1, vmax=1, colorbar=ax is right)
            ax.triplot(*points.T, cells, color="0.3", linewidth=0.3)
        left.set_title("Source")
        right.set_title("Target, and its nodes outside the source")
        right.plot(*strays[:, :2].T, "k.", markersize=4)
