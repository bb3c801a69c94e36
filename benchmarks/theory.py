"""The figures behind docs/mathematics.md: watertight layers, weights, gates and the complex."""

import warnings
from functools import partial

import numpy as np

import dolfinx_mlp as dm
from benchmarks.cases import points_in
from benchmarks.measure import best_times, print_row, start_table
from dolfinx_mlp.polynomial.bases import BASES, collocation_matrix
from tests.support import bands, complexes, meshes

# A million points in all. Multiplying out costs points times neurons.
NEAR_POINTS = 77_000


def noisy(dim: int, n: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    points, cells = dm.kuhn_mesh(dim, n)
    return points + np.random.default_rng(0).uniform(-noise, noise, points.shape), cells


def watertight() -> None:
    """Wrong values 0 to 1e7 ulps from vertices and edges, the width and the speed."""
    columns = ("Mesh", "Wrong, auto", "Wrong, watertight", "n2 / (M·N_T)", "`net(x)`, against auto")
    start_table(f"P2: {NEAR_POINTS:,} points in the shell of each mesh", *columns)
    cases = {
        "noisy square": partial(noisy, 2, 20, 5e-15),
        "noisy cube": partial(noisy, 3, 5, 1e-14),
    }
    if meshes.SHARED.is_dir():
        cases |= {name: partial(meshes.shared_mesh, name) for name in meshes.FLAT_OR_SOLID}
    for name, make in cases.items():
        points, cells = make()
        mesh = points[:, : cells.shape[1] - 1], cells
        function, x = (
            meshes.polynomial(mesh, 2),
            meshes.near_faces(mesh, NEAR_POINTS, np.random.default_rng(0)),
        )
        nets = [dm.from_arrays(*mesh, function, 2, construction=c) for c in ("auto", "watertight")]
        wrong = [int((~(np.abs(net.layers()(x) - function(x)) < 1e-9)).sum()) for net in nets]
        spread = points_in(mesh, "evenly", 200_000)[0]
        auto, tight = best_times({net.construction: partial(net, spread) for net in nets}).values()
        share = nets[1].widths[1] / len(cells) / len(dm.lattice(nets[1].dim, 2))
        print_row(name, *wrong, share, tight / auto)


def main() -> None:
    """The largest weights, the rates of continuous gates, and the de Rham complex."""
    start_table("Λ, the bound on output weights", "d", "k", *BASES, 'Found, `basis="auto"`')
    for dim, degree in [(2, k) for k in (1, 2, 3, 5, 6, 8, 10)] + [(3, k) for k in (2, 5, 8)]:
        inverses = [np.linalg.inv(collocation_matrix(basis, dim, degree)) for basis in BASES]
        mesh, size = meshes.jiggled(dim, 3), len(inverses[0])
        values = np.random.default_rng(0).uniform(-1, 1, (len(mesh[1]), size))
        with warnings.catch_warnings(action="ignore", category=dm.AccuracyWarning):
            found = np.abs(dm.from_arrays(*mesh, values, degree).layers().W3).max()
        print_row(
            dim, degree, *(f"{x:.1e}" for x in [*(np.abs(a).sum(1).max() for a in inverses), found])
        )
    columns = [f"{who}, {norm}" for who in ("`relu`", "blended") for norm in ("L^p", "W^1,p")]
    start_table("The power of the thickness in the error", "p", *columns)
    for p in (1, 2, 4):
        powers = [*bands.rates(bands.relu_network, p), *bands.rates(bands.blended, p)]
        print_row(p, *(f"{power:.2f}" for power in powers))
    start_table("Gaps in the output weights", "k", "grad", "curl", "div", "curl grad", "div curl")
    for degree in (1, 2, 3):
        print_row(degree, *(f"{gap:.0e}" for gap in complexes.commuting_gaps(degree)))
    start_table("The power of 1 / width in the error, 3D", "Space", "k", "Value", "Derivative")
    for family in ("Lagrange", "RT", "N1curl"):
        for degree in (1, 2):
            print_row(
                family, degree, *(f"{r:.2f}" for r in complexes.approximation_rates(family, degree))
            )
