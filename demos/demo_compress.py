"""Shrink a solution to a small perceptron whose error is proved, with no training.

The boxes in the picture are read from the weights alone: each has neurons of its own.
"""

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_mlp as dm
from plumbing.compat import linear_problem
from plumbing.domains import distribute
from plumbing.meshes import plate_with_holes
from plumbing.pictures import picture
from plumbing.report import COMM, check, say

TOLERANCES = [3e-2, 1e-2, 3e-3, 1e-3]

domain = distribute(*plate_with_holes(spacing=0.03))
V = fem.functionspace(domain, ("Lagrange", 2))
u = fem.Function(V)
w = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
a = ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx + 50 * w * v * ufl.ds
linear_problem(a, v * ufl.dx, u).solve()

net = dm.convert(u).assemble()
value, point, bound = net.max()
say(f"the largest value is {value:.8f}, at {point.round(4)}, and none is above {bound:.8f}")

widths = []
for tolerance in TOLERANCES:
    small = net.compress(tolerance)
    widths.append(len(small.b2))
    say(f"within {small.error:.2e}: {widths[-1]} neurons in place of {net.widths[1]:,}")

x = np.vstack([net.mesh.nodes, net.sample(20_000, seed=0), net.sample(2000, True, seed=0)])
check(
    "small perceptron - network, over the largest value", (small(x) - net(x)) / value, small.error
)

if COMM.rank == 0:
    low, high = net.bounds
    pixels = np.stack(np.meshgrid(*np.linspace(low, high, 400).T), axis=-1)
    errors = (small(pixels) - net(pixels)) / value
    t = pixels.reshape(-1, 2) @ small.W1.T + small.b1
    hidden = (t > 0) + np.maximum(t, 0)
    per_box = (small.degree + 1) * (small.degree + 2) // 2
    boxes = (small.W2[::per_box] @ hidden.T + small.b2[::per_box, None]).argmax(axis=0)
    boxes = np.where(np.isnan(errors), np.nan, 7 * boxes.reshape(errors.shape) % 20)

    where = {"origin": "lower", "extent": net.bounds.T.ravel(), "interpolation": "nearest"}
    with picture("demo_compress", "ac;bc", (10, 5.5), width_ratios=[1.6, 1]) as (
        top,
        bottom,
        right,
    ):
        top.imshow(boxes, cmap="tab20", **where)
        top.set_title(f"{widths[-1] // per_box} boxes of degree {small.degree}")
        image = bottom.imshow(errors, cmap="RdBu_r", vmin=-small.error, vmax=small.error, **where)
        bottom.figure.colorbar(image, ax=bottom)
        bottom.set_title("The error, within its proved bound")
        right.loglog(TOLERANCES, widths, "o-", label="compress(tolerance)")
        right.axhline(net.widths[1], color="0.4", linestyle="--", label="mlp()")
        right.set(title="The second layer's width", xlabel="tolerance")
        right.legend()
