"""The error of the multiplied-out layers by basis and degree, and the floating-point shell."""

import warnings

import numpy as np

import dolfinx_mlp as dm
from benchmarks.measure import print_row, start_table
from dolfinx_mlp.polynomial.bases import BASES
from tests.support.meshes import delaunay, jiggled, polynomial
from tests.support.witness import multiplied_out, relative_error

DEGREES = {2: (1, 2, 3, 4, 5, 6, 8, 9, 10, 13, 14), 3: (1, 2, 3, 4, 5, 6, 8, 10)}
DISTANCES = (0, 1, 8, 16, 32, 64, 128, 256, 1024, 10_000, 100_000)
SHELL_TRIES = 100
SHELL_CONSTRUCTIONS = ("auto", "watertight")


def errors(dim: int, degree: int) -> list[float]:
    """Each basis's error, and that of `net(x)`, for random values on the cells' lattices."""
    points, cells = mesh = jiggled(dim, 4 if dim == 2 else 2)
    lattice, rng = dm.lattice(dim, degree), np.random.default_rng(0)
    # One value for each node, whichever cell has it: the function is then known on the skeleton.
    x = (lattice @ points[cells]).reshape(-1, dim)
    _, nodes = np.unique(x.round(9), axis=0, return_inverse=True)
    values = rng.uniform(-1, 1, len(x))[nodes.ravel()]
    with warnings.catch_warnings(action="ignore", category=dm.AccuracyWarning):
        nets = [
            dm.from_arrays(*mesh, values.reshape(len(cells), -1), degree, basis=basis)
            for basis in BASES
        ]
    return [
        relative_error(found, values)
        for found in [*(multiplied_out(net, x) for net in nets), nets[0](x)]
    ]


def wrong_shares(dim: int, ulps: int) -> list[float]:
    """How many points at that distance from an inner vertex are wrong, by each evaluator."""
    mesh, rng = delaunay(dim, 60), np.random.default_rng(0)
    function, vertices = polynomial(mesh, 2), np.repeat(mesh[0][2**dim :], SHELL_TRIES, axis=0)
    directions = rng.normal(size=vertices.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    x = vertices + ulps * np.spacing(0.5) * directions
    nets = [dm.from_arrays(*mesh, function, 2, construction=c) for c in SHELL_CONSTRUCTIONS]
    results = [*(multiplied_out(net, x) for net in nets), nets[0](x)]
    return [np.mean(~(np.abs(found - function(x)) < 1e-9)) for found in results]


def main() -> None:
    start_table("Relative error", "Cells", "Degree", *BASES, "`net(x)`")
    for dim, degrees in DEGREES.items():
        for degree in degrees:
            shape = "triangles" if dim == 2 else "tetrahedra"
            print_row(shape, degree, *(f"{error:.0e}" for error in errors(dim, degree)))
    columns = [f"{dim}D, {who}" for dim in (2, 3) for who in (*SHELL_CONSTRUCTIONS, "`net(x)`")]
    start_table("Wrong points near a vertex", "Distance, ulps of 0.5", *columns)
    for ulps in DISTANCES:
        print_row(ulps, *(f"{share:.1%}" for dim in (2, 3) for share in wrong_shares(dim, ulps)))
