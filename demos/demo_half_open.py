"""A half-open decomposition: every edge and vertex belongs to exactly one triangle.

With closed triangles the network would count an edge twice, and with open ones not at all. Sharing
the edges and vertices out makes it right on them too, with no further neurons.
"""

from mpi4py import MPI

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection

import dolfinx_mlp as dm
from plumbing.pictures import picture
from plumbing.report import check, say

points, cells = dm.kuhn_mesh(2, 4)
corners, count = points[cells], len(cells)
ends = np.array([[0, 1], [1, 2], [2, 0]])

# Output i is one on triangle i and zero elsewhere, so the outputs say which triangles hold a point.
net = dm.from_arrays(points, cells, np.eye(count)[:, None], degree=0, construction="half-open")
say(net)
at_vertices = net.forward(corners)
at_edges = net.forward(corners[:, ends].mean(axis=2))
check("triangles that hold a vertex - 1", at_vertices.sum(axis=2) - 1, 0)
check("triangles that hold an edge - 1", at_edges.sum(axis=2) - 1, 0)

has_vertex, has_edge = (np.einsum("cic->ci", held) == 1 for held in (at_vertices, at_edges))
euler = has_vertex.sum() - has_edge.sum() + count
check("own vertices - own edges + triangles - 1 (Euler)", euler - 1, 0)

if MPI.COMM_WORLD.rank == 0:
    with picture("demo_half_open", "a", (6.5, 6.5)) as (ax,):
        shrunk = 0.74 * corners + 0.26 * corners.mean(axis=1, keepdims=True)
        colours = colormaps["tab10"](np.array([7, 2, 0, 3])[has_edge.sum(axis=1)])
        each = colours[:, None].repeat(3, axis=1)
        ax.add_collection(PolyCollection(shrunk, facecolors=colours, alpha=0.25))
        ax.add_collection(LineCollection(shrunk[:, ends][has_edge], colors=each[has_edge], lw=2.5))
        ax.scatter(*shrunk[has_vertex].T, c=each[has_vertex], s=60, zorder=3)
        ax.set_title("Each triangle with its edges and vertices, coloured by their number")
        ax.set_aspect("equal")
        ax.set_axis_off()
