"""The paper's first figure: a hat function on three triangles, and where its neurons fire.

Along the line from A through O, the hat has a crease up to O and none beyond. A neuron of the first
layer creases a whole line, so one hidden layer cannot make this function. Two can.
"""

from mpi4py import MPI

import numpy as np

import dolfinx_mlp as dm
from plumbing.pictures import picture
from plumbing.report import check, say

angles = np.radians([90, 210, 330])
corners = np.column_stack([np.cos(angles), np.sin(angles)])
points, cells = np.vstack([corners, [0, 0]]), np.array([[0, 1, 3], [1, 2, 3], [2, 0, 3]])


def hat(x):
    """Twice the distance to the nearest side, and zero outside."""
    return np.maximum(1 + 2 * (x @ corners.T).min(axis=-1), 0)


net = dm.from_arrays(points, cells, hat, degree=1)
say(net)

# The network, written out, on a grid that covers the triangle.
grid = np.stack(np.meshgrid(np.linspace(-1, 1, 401), np.linspace(-0.7, 1.2, 381)), axis=-1)
x, layers = grid.reshape(-1, 2), net.layers()
t = layers.W1 @ x.T + layers.b1[:, None]
neurons = np.maximum(layers.W20 @ (t > 0) + layers.W21 @ np.maximum(t, 0) + layers.b2[:, None], 0)
check("layers - formula, on a grid", (layers.W3 @ neurons)[0] - hat(x), 1e-13)
on_edges = (dm.lattice(1, 20) @ points[cells[:, [0, 2]]]).reshape(-1, 2)
check("layers - formula, on the inner edges", net.forward(on_edges) - hat(on_edges), 1e-13)
check("widths - (2 for each line, 3 for each triangle)", np.subtract(net.widths, (12, 9)), 0)

if MPI.COMM_WORLD.rank == 0:
    layout = "aaabbbcdelll\naaabbbfghlll\naaabbbijklll"
    with picture("demo_hat", layout, (13, 3.6)) as axes:
        plain, lines, *small, field = axes
        images = [net.forward(x), *neurons]
        for ax, image in zip([field, *small], images, strict=True):
            firing = np.ma.masked_less_equal(image.reshape(grid.shape[:2]), 0)
            ax.pcolormesh(grid[..., 0], grid[..., 1], firing, vmin=0)
        for name, point in zip("ABCO", [*1.1 * corners, (0, -0.12)], strict=True):
            plain.annotate(name, point, ha="center", va="center")
        for value in t[::2]:
            lines.contour(
                grid[..., 0],
                grid[..., 1],
                value.reshape(grid.shape[:2]),
                [0],
                colors="C1",
                alpha=0.6,
            )
        for ax in axes:
            ax.triplot(*points.T, cells, color="k", linewidth=1, zorder=3)
            ax.set(aspect="equal", xlim=(-1, 1), ylim=(-0.7, 1.2))
            ax.set_axis_off()
        plain.set_title("The mesh")
        lines.set_title("First layer: two neurons on each line")
        small[1].set_title("Second layer: three on each triangle")
        field.set_title("Their weighted sum: a hat function")
