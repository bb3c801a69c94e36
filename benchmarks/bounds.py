"""The time of `max`, the widths that `compress` reaches, and a trained perceptron beside it."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

import dolfinx_mlp as dm
from benchmarks.measure import ROOT, best_times, in_new_process, print_row, start_table, timed

FRAMEWORKS = ROOT / ".venv-frameworks/bin/python"
# Each has a mesh's name and a tolerance.
CASES = [("square", 1e-3), ("columbia-river", 1e-3), ("block-three-holes", 1e-2), ("elbow", 1e-2)]
TRAINING_SECONDS = 60


def poisson(name: str) -> dm.Network | None:
    """The P2 solution with a unit source and zero walls; None if the mesh is not there."""
    from mpi4py import MPI

    import dolfinx
    import ufl

    from demos.plumbing.compat import linear_problem
    from tests.support import fem, meshes

    if name != "square" and not meshes.SHARED.is_dir():
        return None
    mesh = dm.kuhn_mesh(2, 128) if name == "square" else meshes.shared_mesh(name)
    domain = fem.to_dolfinx(mesh, MPI.COMM_SELF)
    V = dolfinx.fem.functionspace(domain, ("P", 2))
    u = dolfinx.fem.Function(V)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    walls = dolfinx.fem.dirichletbc(0.0, dm.convert(u).boundary_dofs().astype(np.int32), V)
    linear_problem(ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, v * ufl.dx, u, [walls]).solve()
    return dm.convert(u).assemble()


def extremum_times() -> None:
    from tests.support.meshes import jiggled

    def waves(x: np.ndarray) -> np.ndarray:
        return np.sin(7 * x + x[:, ::-1]).prod(axis=1)

    start_table("`max()` of P2", "Cells", "µs for a cell", "In points of `net(x)`")
    for label, mesh in ("Triangles", jiggled(2, 400)), ("Tetrahedra", jiggled(3, 36)):
        smooth = dm.from_arrays(*mesh, waves, 2)
        noise = np.random.default_rng(0).random((len(mesh[1]), len(dm.lattice(smooth.dim, 2))))
        for kind, net in ("smooth", smooth), ("random", dm.from_arrays(*mesh, noise, 2)):
            x = net.sample(len(mesh[1]))
            seconds = best_times({"max": net.max, "points": partial(net, x)})
            per_cell = 1e6 * seconds["max"] / len(x)
            print_row(f"{label}, {kind}", per_cell, seconds["max"] / seconds["points"])


def against_training(folder: str, tolerance: float) -> list[float]:
    """The largest errors and µs per point of `compress` and of a trained perceptron. In PyTorch."""
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(0)
    net = dm.load(folder)
    small = net.compress(tolerance)
    size = max(abs(net.max().value), abs(net.min().value))
    low, high = net.bounds

    # Two equal hidden layers of this width have about as many weights.
    linear = net.dim + 3
    width = round((np.sqrt(linear**2 + 4 * small.nonzeros) - linear) / 2)
    layers = [torch.nn.Linear(*pair) for pair in [(net.dim, width), (width, width), (width, 1)]]
    model = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1], torch.nn.Tanh(), layers[2])

    def scaled(x: np.ndarray) -> torch.Tensor:
        return torch.tensor((2 * x - low - high) / (high - low), dtype=torch.float32)

    x = np.vstack([net.sample(100_000, seed=0), net.sample(20_000, True, seed=0), net.mesh.nodes])
    inputs = scaled(x)
    targets = torch.tensor(net(x) / size, dtype=torch.float32)[:, None]
    optimizer = torch.optim.Adam(model.parameters())
    start = perf_counter()
    while (share := (perf_counter() - start) / TRAINING_SECONDS) < 1:
        optimizer.param_groups[0]["lr"] = 1e-2 * min(20 * share, (1 + np.cos(np.pi * share)) / 2)
        batch = torch.randint(len(x), (512,))
        optimizer.zero_grad()
        (model(inputs[batch]) - targets[batch]).square().mean().backward()
        optimizer.step()

    x = np.vstack([net.sample(50_000, seed=1), net.sample(10_000, True, seed=1), net.mesh.nodes])
    inputs = scaled(x)
    with torch.no_grad():
        errors = [small(x) / size, model(inputs)[:, 0].numpy()] - net(x) / size
        calls = {
            "ours": partial(small, x),
            "theirs": lambda: [model(chunk) for chunk in inputs.split(1024)],
        }
        seconds = best_times(calls, rounds=3)
    return [*np.abs(errors).max(axis=1).tolist(), *(1e6 * own / len(x) for own in seconds.values())]


def main() -> None:
    from benchmarks.evaluation import threads

    with threads(1):
        extremum_times()
        nets = {case: poisson(case[0]) for case in CASES}
        nets = {case: net for case, net in nets.items() if net is not None}
        columns = ["Tolerance", "Degree", "Width", "Times narrower", "Seconds"]
        start_table("`compress` of Poisson's equation in P2", "Mesh", *columns)
        for (name, tolerance), net in nets.items():
            seconds, small = timed(partial(net.compress, tolerance))
            width = len(small.b2)
            print_row(name, tolerance, small.degree, width, net.widths[1] / width, seconds)

    columns = ["Largest error", "Trained", "µs for a point", "Trained"]
    start_table("Against a perceptron of as many weights, trained for a minute", "Mesh", *columns)
    for (name, tolerance), net in list(nets.items())[:3]:
        with tempfile.TemporaryDirectory() as folder:
            net.save(Path(folder, "u.mlp"))
            arguments = (Path(folder, "u.mlp"), tolerance)
            found = in_new_process(__name__, *arguments, python=FRAMEWORKS, NUMBA_NUM_THREADS="1")
        print_row(name, *found)


if __name__ == "__main__":
    print(against_training(sys.argv[1], float(sys.argv[2])))
