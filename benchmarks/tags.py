"""Distances against libigl and VTK, a drag history, and a few samples on a large mesh."""

import hashlib
import tempfile
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pyvista

import dolfinx_mlp as dm
from benchmarks.cases import MESHES
from benchmarks.evaluation import threads
from benchmarks.measure import best_times, print_row, start_table
from tests.support.fem import random_function, to_dolfinx

POINTS = 50_000
HISTORY = 8


def solids():
    yield "cube", dm.kuhn_mesh(3, 26)
    if "block-three-holes" in MESHES:
        yield "block-three-holes", MESHES["block-three-holes"]()


def boundary_triangles(cells):
    facets = np.sort(cells[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3), axis=1)
    distinct, counts = np.unique(facets, axis=0, return_counts=True)
    return distinct[counts == 1].astype(np.int64)


def distances() -> None:
    columns = ("Solid", "Facets", "µs per point", "libigl", "VTK")
    start_table("`distance` at points inside; the peers' times against ours", *columns)
    for name, (points, cells) in solids():
        net = dm.from_arrays(points, cells, lambda x: x[:, 0], 1)
        x = net.sample(POINTS, seed=0)
        triangles = boundary_triangles(cells)
        surface = pyvista.PolyData.from_regular_faces(points, triangles)
        cloud = pyvista.PolyData(x)
        calls = {
            "ours": lambda net=net, x=x: net.distance(x),
            "VTK": lambda cloud=cloud, surface=surface: cloud.compute_implicit_distance(surface),
        }
        try:
            import igl
        except ImportError:
            print("libigl is not installed, and is left out.")
        else:
            tree = igl.AABB()
            tree.init(points, triangles)
            arguments = (points, triangles, x)
            calls["libigl"] = lambda tree=tree, given=arguments: tree.squared_distance(*given)
            np.testing.assert_allclose(-calls["ours"](), calls["libigl"]()[0] ** 0.5, atol=1e-12)
        with threads(1):
            seconds = best_times(calls, rounds=3)
        ours = seconds["ours"]
        ratios = [seconds[peer] / ours if peer in seconds else None for peer in ("libigl", "VTK")]
        print_row(name, len(triangles), 1e6 * ours / POINTS, *ratios)


def drag_history(folder: Path) -> dict[str, float]:
    """The force on one wall of a cube, from Taylor-Hood fields on 83,000 tetrahedra."""
    domain = to_dolfinx(dm.kuhn_mesh(3, 24), MPI.COMM_SELF)
    fields = {"u": random_function(domain, ("P", 2, (3,))), "p": random_function(domain, ("P", 1))}
    wall = dolfinx.mesh.locate_entities_boundary(domain, 2, lambda x: x[0] == 0)
    cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
    tags = [dolfinx.mesh.meshtags(domain, 2, wall, 1), dolfinx.mesh.meshtags(domain, 3, cells, 1)]
    net = dm.convert(fields, tags=tags)
    for time in range(HISTORY):
        net.save(folder / "run", time=time)
        np.concatenate([u.x.array for u in fields.values()]).tofile(folder / f"vector-{time}")

    def history_of(run):
        points, weights, normals = run.quadrature(1, facets=1)
        probe = run.probe(points)

        def force(state):
            slopes = state.gradient()[:, :3]
            stresses = slopes + slopes.swapaxes(1, 2) - state()[:, 3, None, None] * np.eye(3)
            return np.einsum("n,nij,nj->i", weights, stresses, normals)

        return lambda: [force(probe.at(time)) for time in run.times]

    run = dm.load(folder / "run")
    files = list(folder.glob("vector-*"))
    calls = {
        "least": lambda: [hashlib.sha256(file.read_bytes()).digest() for file in files],
        "A drag history, against reading and hashing each DOF vector": history_of(run),
        "The same from a part": history_of(run.part(1)),
    }
    seconds = best_times(calls, rounds=7)
    least = seconds.pop("least")
    return {name: own / least for name, own in seconds.items()}


def few_samples() -> float:
    nets = [dm.from_arrays(*dm.kuhn_mesh(2, n), lambda x: x[:, 0], 1) for n in (474, 15)]
    calls = {place: lambda net=net: net.sample(100) for place, net in enumerate(nets)}
    large, small = best_times(calls, rounds=50).values()
    return large / small


def main() -> None:
    distances()
    start_table("Tags and samples, on one thread", "Measure", "Ratio")
    with tempfile.TemporaryDirectory() as folder, threads(1):
        for row in drag_history(Path(folder)).items():
            print_row(*row)
        print_row("`sample(100)` on 450,000 triangles, against that on 450", few_samples())
