"""Stored transfers against DOLFINx's, projections against MEDCoupling's, and sections."""

import sys
from functools import partial
from importlib.util import find_spec

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_mlp as dm
from benchmarks.evaluation import threads
from benchmarks.measure import added_peak, best_times, in_new_process, print_row, start_table, timed
from tests.support.cells import grid
from tests.support.fem import random_function, to_dolfinx
from tests.support.meshes import jiggled
from tests.support.transfers import bowed, integrals, space_on, stirred

# The old and the new mesh's cubes a side.
TRIANGLES = (2, 224, 200)
TETRAHEDRA = (3, 16, 15)
# MEDCoupling takes minutes for P1 on the full mesh.
FEW_TETRAHEDRA = (3, 6, 5)


def two_meshes(dim: int, old: int, new: int) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    return [jiggled(dim, count, seed=rng) for count in (old, new)]


def functions_on(meshes: list, element: tuple) -> list[dolfinx.fem.Function]:
    return [random_function(to_dolfinx(mesh, MPI.COMM_SELF), element) for mesh in meshes]


def step_gains(sizes: tuple, element: tuple) -> tuple[float, float]:
    """How many times faster a step and a whole `to_function` are than DOLFINx's."""
    u, out = functions_on(two_meshes(*sizes), element)
    space = out.function_space
    cells = np.arange(space.mesh.topology.index_map(sizes[0]).size_local, dtype=np.int32)
    search = partial(dolfinx.fem.create_interpolation_data, space, u.function_space, cells, 1e-12)
    search_seconds, stored = timed(search)
    net = dm.convert(u)
    transfer = net.transfer(space)
    seconds = best_times(
        {
            "step": lambda: transfer(u, out),
            "once": lambda: net.to_function(out),
            "theirs": lambda: out.interpolate_nonmatching(u, cells, stored),
        },
        rounds=3,
    )
    return seconds["theirs"] / seconds["step"], (search_seconds + seconds["theirs"]) / seconds[
        "once"
    ]


def medcoupling_mesh(points: np.ndarray, cells: np.ndarray) -> object:
    import medcoupling

    dim = points.shape[1]
    # It wants triangles anticlockwise, and tetrahedra the other way round.
    is_turned = (np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) > 0) == (dim == 3)
    cells = np.where(is_turned[:, None], cells[:, [1, 0, *range(2, dim + 1)]], cells)
    kind = medcoupling.NORM_TRI3 if dim == 2 else medcoupling.NORM_TETRA4
    mesh = medcoupling.MEDCoupling1SGTUMesh("mesh", kind)
    mesh.setCoords(medcoupling.DataArrayDouble(points))
    mesh.setNodalConnectivity(medcoupling.DataArrayInt(cells.astype(np.int64).ravel()))
    return mesh.buildUnstructured()


def build_gain(sizes: tuple, degree: int) -> float:
    """How many times faster the projection is built than MEDCoupling's matrix."""
    import medcoupling

    meshes = two_meshes(*sizes)
    u, out = functions_on(meshes, ("P", 1) if degree else ("DG", 0))
    theirs = [medcoupling_mesh(*mesh) for mesh in meshes]
    ours = []
    their_seconds = []
    for _ in range(3):
        # A new network has no tree of boxes yet.
        net = dm.convert(u)
        ours.append(timed(partial(net.transfer, out, conserve=True))[0])
        remapper = medcoupling.MEDCouplingRemapper()
        if not (degree and their_seconds):
            their_seconds.append(timed(partial(remapper.prepare, *theirs, f"P{degree}" * 2))[0])
    return min(their_seconds) / min(ours)


def build_seconds(sizes: tuple) -> float:
    u, out = functions_on(two_meshes(*sizes), ("P", 1))
    return min(timed(partial(dm.convert(u).transfer, out, conserve=True))[0] for _ in range(2))


def peak_ratio(dim: int, old: int, new: int, degree: int) -> float:
    """The memory that building adds at its peak, over that of the loads' and the mass matrix."""
    element = ("P", degree) if degree else ("DG", 0)
    u, out = functions_on(two_meshes(dim, 2, 3), element)
    dm.convert(u).to_function(out, conserve=True)
    u, out = functions_on(two_meshes(dim, old, new), element)
    peak, transfer = added_peak(partial(dm.convert(u).transfer, out, conserve=True))
    plan = transfer._planned[1]
    loads = plan._loads.matrix
    arrays = [loads.data, loads.indices, loads.indptr, *plan._solve._matrix.getValuesCSR()]
    return peak / sum(array.nbytes for array in arrays)


def section_growth() -> tuple[float, float]:
    """The time on 16 times the triangles, of which a line meets 4 times as many."""
    calls = {}
    for count in (128, 512):
        net = dm.from_arrays(*jiggled(2, count), lambda x: x[:, 0], 1)
        net(net.sample(100_000))
        calls["plane", count] = partial(net.quadrature, 2, plane=([0.4, 0.4], [1, 2]))
        calls["segment", count] = partial(net.quadrature, 2, segment=([0, 0.2], [1, 0.7]))
    seconds = best_times(calls, rounds=20)
    return tuple(seconds[kind, 512] / seconds[kind, 128] for kind in ("plane", "segment"))


def mapped_errors(cell: str, order: int, counts: tuple[int, int]) -> tuple[float, float]:
    """For a hot spot in P2 to P1: the integral's change, and the distance to the true projection.

    That distance is a share of the true projection's own error. The true one comes from a fine
    quadrature on the new cells.
    """
    move = bowed if order > 1 else stirred
    old, new = (grid(cell, count, move, order, comm=MPI.COMM_SELF) for count in counts)
    dim = old.geometry.dim
    u = dolfinx.fem.Function(space_on(old, "P", 2))
    u.interpolate(lambda x: np.exp(-20 * ((x[:dim] - 0.6) ** 2).sum(axis=0)))
    net = dm.convert(u)
    found = net.to_function(space_on(new, "P", 1), conserve=True)
    projected = dm.convert(found)

    points, weights = projected.quadrature(60 if dim == 2 else 16)
    basis = projected.probe(points).matrix()
    values = net(points, "nearest")
    mass = (basis.T * weights) @ basis
    true = basis @ np.linalg.solve(mass.toarray(), basis.T @ (weights * values))
    distance = np.sqrt(weights @ (projected(points) - true) ** 2 / (weights @ (values - true) ** 2))
    return float(abs(integrals(found) / integrals(u) - 1)[0]), float(distance)


def section_error(dim: int, degree: int) -> float:
    """In the area of the section of a bowed cube, whose curved sides it crosses."""
    cell = "triangle" if dim == 2 else "hexahedron"
    domain = grid(cell, 4, lambda x: x + 0.3 * np.eye(dim)[0] * (x[:, :1] * x[:, 1:2] ** 2), 3)
    net = dm.convert(random_function(domain, ("P", 1)))
    weights = net.quadrature(degree, plane=([0.6] * dim, np.eye(dim)[1])).weights
    return abs(weights.sum() / (1 + 0.3 * 0.6**2) - 1)


def main() -> None:
    with threads(1):
        start_table("Times faster than `interpolate_nonmatching`", "Space", "A step", "Once")
        for label, sizes, element in [
            ("P1 on triangles", TRIANGLES, ("P", 1)),
            ("P2 on triangles", TRIANGLES, ("P", 2)),
            ("Vector P2 on tetrahedra", TETRAHEDRA, ("P", 2, (3,))),
            ("Nédélec 1 on tetrahedra", TETRAHEDRA, ("N1curl", 1)),
            ("Nédélec 2 on tetrahedra", TETRAHEDRA, ("N1curl", 2)),
        ]:
            print_row(label, *step_gains(sizes, element))

        start_table("Building the projection", "Measure", "Triangles", "Tetrahedra")
        if find_spec("medcoupling"):
            print_row("P0, times faster", build_gain(TRIANGLES, 0), build_gain(TETRAHEDRA, 0))
            print_row("P1, times faster", build_gain(TRIANGLES, 1), build_gain(FEW_TETRAHEDRA, 1))
        else:
            print("MEDCoupling is left out. Install it from PyPI.")
        for degree in (0, 1, 2):
            peaks = [in_new_process(__name__, *sizes, degree) for sizes in (TRIANGLES, TETRAHEDRA)]
            print_row(f"P{degree}, peak memory over the matrices", *peaks)
        growths = [
            build_seconds(large) / build_seconds(small)
            for small, large in [((2, 100, 90), (2, 316, 285)), ((3, 13, 12), (3, 28, 26))]
        ]
        print_row("Time for ten times the cells", *growths)
        print_row("A plane and a segment in 2D, on 16 times the cells", *section_growth())
    accuracy()


def accuracy() -> None:
    start_table("On mapped cells", "Cells", "Change of the integral", "Distance to the projection")
    for label, cell, order, counts in [
        ("Skewed quadrilaterals", "quadrilateral", 1, (8, 7)),
        ("Curved triangles", "triangle", 2, (8, 7)),
        ("Warped hexahedra", "hexahedron", 1, (5, 4)),
        ("Curved tetrahedra", "tetrahedron", 2, (4, 3)),
    ]:
        print_row(label, *mapped_errors(cell, order, counts))
    start_table("The error in a curved section's area", "Degree", "2D", "3D")
    for degree in (0, 2, 6, 14):
        print_row(degree, section_error(2, degree), section_error(3, degree))


if __name__ == "__main__":
    with threads(1):
        print(peak_ratio(*map(int, sys.argv[1:])))
