"""Boxes, embedded and mapped cells: `net(x)` against DOLFINx, and `convert` against assembly."""

import sys
from functools import partial
from inspect import signature

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import POINTS, padded
from benchmarks.conversion import stiffness_form
from benchmarks.evaluation import threads
from benchmarks.measure import best_times, print_row, start_table
from tests.support.cells import bent, domed, grid, nodes_of, sheared
from tests.support.fem import random_function

PEER_POINTS = 4000
# Where DOLFINx lets it be set: its own tolerance is below the rounding of small curved cells.
NEWTON = (
    {"tol": 1e-8, "maxit": 50} if "tol" in signature(dolfinx.fem.Function.eval).parameters else {}
)
# The cell, how its nodes move, their degree, and the cells along a side of the two meshes.
KINDS = {
    "affine quadrilaterals": ("quadrilateral", sheared, 1, (100, 700)),
    "affine hexahedra": ("hexahedron", sheared, 1, (22, 60)),
    "affine prisms": ("prism", sheared, 1, (17, 48)),
    "flat triangles in 3D": ("triangle", domed, 1, (71, 500)),
    "mapped quadrilaterals": ("quadrilateral", "moved", 1, (100, 700)),
    "mapped hexahedra": ("hexahedron", "moved", 1, (22, 60)),
    "curved triangles": ("triangle", bent, 2, (71, 500)),
    "curved tetrahedra": ("tetrahedron", bent, 2, (12, 36)),
    "curved shell": ("triangle", domed, 2, (71, 350)),
}


def moved(n: int, x: np.ndarray) -> np.ndarray:
    return x + np.random.default_rng(0).uniform(-0.15, 0.15, x.shape) / n


def points_in(u: dolfinx.fem.Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random points, their cells and the values there, all mapped forward from reference points."""
    space, rng = u.function_space, np.random.default_rng(0)
    domain = space.mesh
    reference = rng.random((4096, domain.topology.dim))
    summed = {"triangle": 2, "tetrahedron": 3, "prism": 2}.get(domain.topology.cell_type.name, 1)
    reference = reference[reference[:, :summed].sum(axis=1) < 1]
    nodes = nodes_of(domain)[..., : domain.geometry.dim]
    cells = rng.integers(len(nodes), size=POINTS, dtype=np.int32)
    picks = rng.integers(len(reference), size=POINTS)
    geometry, basis = (
        element.basix_element.tabulate(0, reference)[0, picks, :, 0]
        for element in (domain.ufl_domain().ufl_coordinate_element(), space.ufl_element())
    )
    values = np.einsum("nk,nk->n", basis, u.x.array[space.dofmap.list[cells]])
    return np.einsum("ng,ngd->nd", geometry, nodes[cells]), cells, values


def race(name: str, n: int) -> list:
    cell, move, degree, _ = KINDS[name]
    domain = grid(
        cell, n, partial(moved, n) if move == "moved" else move, degree, comm=MPI.COMM_SELF
    )
    u = random_function(domain, ("Lagrange", 2))
    x, cells, expected = points_in(u)
    net, tree = dm.convert(u), dolfinx.geometry.bb_tree(domain, domain.topology.dim)
    few, form = padded(x[:PEER_POINTS]), stiffness_form(u)

    def peer() -> np.ndarray:
        near = dolfinx.geometry.compute_collisions_points(tree, few)
        dolfinx.geometry.compute_colliding_cells(domain, near, few)
        # Its search tests convex hulls, and in a wrong cell its Newton may fail: this one is right.
        return u.eval(few, cells[:PEER_POINTS], **NEWTON)

    # DOLFINx is no reference here: in a warped cell its Newton may end at another root.
    if not np.abs(net(x) - expected).max() < 1e-10:
        sys.exit(f"net(x) on {name} is wrong, or has lost a point.")
    calls = {"net": lambda: net(x), "peer": peer, "convert": lambda: dm.convert(u)}
    seconds = best_times(calls, rounds=3)
    (assembly,) = best_times({"": lambda: dolfinx.fem.assemble_matrix(form)}, rounds=2).values()
    ratio = seconds["peer"] / PEER_POINTS / (seconds["net"] / POINTS)
    count = len(nodes_of(domain))
    return [count, 1e9 * seconds["net"] / POINTS, ratio, assembly / seconds["convert"]]


def main() -> None:
    columns = ("Cells", "Count", "ns per point", "DOLFINx / `net(x)`", "Assembly / `convert`")
    start_table("Q2 or P2 on other cells, one thread", *columns)
    for name, (*_, sides) in KINDS.items():
        for n in sides:
            with threads(1):
                print_row(name, *race(name, n))
