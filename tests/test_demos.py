"""The demos, run as a user runs them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import dolfinx_mlp as dm
from tests.support import meshes
from tests.support.fem import random_function

DEMOS = Path(__file__).parents[1] / "demos"
SECONDS = 300
ROUNDING = 1e-12
# A bound on each figure that a demo prints, in order; they do not rely on the demo's own limits.
BOUNDS = {
    "compress": [1e-3],
    "convergence": [0, 0, 0.05, 0.05, 0.05, 0.05],
    "cylinder": [ROUNDING],
    "elasticity": [ROUNDING, 1e-2],
    "half_open": [0, 0, 0],
    "hat": [ROUNDING, ROUNDING, 0],
    "holes": [ROUNDING] * 6,
    "maxwell": [ROUNDING] * 3,
    "mixed_poisson": [ROUNDING, ROUNDING, 1e-10],
    "nodes": [0.5, ROUNDING],
    "paper": [ROUNDING] * 4,
    "particle": [1e-4],
    "poisson": [ROUNDING, 1e-3, ROUNDING],
    "restart": [ROUNDING, 1e-10],
    "sensors": [ROUNDING, 0.05],
    "shell": [ROUNDING, 1e-2],
    "time_loop": [ROUNDING, 1e-2, ROUNDING],
    "transfer": [ROUNDING],
}
# The surrogate needs PyTorch, and runs with the exports' tests.
NAMES = sorted(
    {path.stem.removeprefix("demo_") for path in DEMOS.glob("demo_*.py")} - {"surrogate"}
)
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
HALVES = [[0, 1, 2], [0, 2, 3]]


def python(folder, *arguments, ranks=2):
    """Run Python in `folder`, under `mpiexec` unless there is one rank."""
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    # Once this process has started MPI, only `os.environ` is free of what that added.
    process = subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=folder,
        env=dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )
    with process:
        try:
            out, err = process.communicate(timeout=SECONDS)
        finally:
            # Killed outright, as by `subprocess.run`, mpiexec would leave its ranks behind.
            process.terminate()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def snippet(folder, code, ranks=2):
    """Run `code` where it can import what the demos do."""
    return python(folder, "-c", f"import sys; sys.path[0] = {str(DEMOS)!r}\n{code}", ranks=ranks)


def passes(folder, name, bounds, *arguments, ranks=2):
    """Assert that a demo succeeds within `bounds` and draws something; return what it prints."""
    run = python(folder, DEMOS / f"demo_{name}.py", *arguments, ranks=ranks)
    assert run.returncode == 0, run.stdout + run.stderr
    figures = np.array(re.findall(r"(\S+) +\(limit ", run.stdout), float)
    assert len(figures) == len(bounds) and (figures <= bounds).all(), run.stdout
    pixels = imread(folder / "output" / f"demo_{name}.png")[..., :3]
    # Axes, labels and a colour bar's frame are grey.
    assert (np.ptp(pixels, axis=2) > 0.1).mean() > (0.003 if name == "convergence" else 0.05)
    return run.stdout


def error_of(run):
    """The one line that a failed run printed about it."""
    assert run.returncode != 0 and "Traceback" not in run.stderr, run.stderr
    # Open MPI adds lines of its own.
    (line,) = re.findall(r"^error: .*", run.stderr, re.MULTILINE)
    return line


def holes_bounds(mesh):
    return [meshes.tolerance(mesh)] * 2 * mesh[1].shape[1]


IN_JAX = ("nodes", "particle", "sensors")
# All run on two ranks but the longest, whose ranks would spend the cores on waiting.
RUNS = [(name, 1 if name in ("cylinder", "nodes", "particle") else 2) for name in NAMES]
RUNS += [(name, 1) for name in ("holes", "restart")]


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("name", "ranks"), RUNS)
def test_demo(tmp_path, name, ranks):
    if name in IN_JAX:
        pytest.importorskip("jax")
    passes(tmp_path, name, BOUNDS[name], ranks=ranks)
    if name == "cylinder":
        run = snippet(tmp_path, "sys.modules['dolfinx'] = None; import cylinder_forces", ranks=1)
        assert float(re.findall(r"(\S+) +\(limit ", run.stdout)[0]) < ROUNDING, run.stderr
        assert (tmp_path / "output" / "cylinder-forces.png").exists()


@pytest.mark.parametrize("wrong", ["2.0", "float('nan')"])
def test_a_figure_that_is_off_on_one_rank_stops_all(tmp_path, wrong):
    code = f"from plumbing.report import *; check('gap', {wrong} if COMM.rank else 0, 1); print(7)"
    run = snippet(tmp_path, code)
    assert "gap" in error_of(run) and "7" not in run.stdout


def test_missing_jax_is_explained(tmp_path):
    run = snippet(tmp_path, "sys.modules['jax'] = None; import demo_sensors", ranks=1)
    assert "pip install jax" in error_of(run)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["block-three-holes", "naca0012"])
def test_public_mesh(tmp_path, name):
    mesh = meshes.shared_mesh(name)
    printed = passes(tmp_path, "holes", holes_bounds(mesh), meshes.SHARED / f"{name}.npz")
    assert f" {len(mesh[1]):,} cells on 2 ranks" in printed


def test_untidy_gmsh_file(tmp_path):
    """Padded and second-order, with markers, unused and doubled points, and a repeated cell."""
    points, cells = meshes.with_holes(2, 2)
    mesh = (1e3 * points + 1e6, cells)
    midpoints = mesh[0][cells[:, [[0, 1], [1, 2], [2, 0]]]].mean(axis=2).reshape(-1, 2)
    nodes = np.pad(np.vstack([mesh[0], midpoints, mesh[0], [[0, 0]]]), ((0, 0), (0, 1)))
    curved = np.hstack([cells, len(points) + np.arange(cells.size).reshape(-1, 3)])
    curved[:9, :3] += len(points) + len(midpoints)
    blocks = [
        ("vertex", [[len(nodes) - 1]]),
        ("triangle6", curved[:21]),
        ("line", cells[:4, :2]),
        ("triangle6", curved[20:]),
    ]
    path = tmp_path / "my mesh.msh"
    meshio.write_points_cells(path, nodes, blocks, file_format="gmsh22", binary=False)
    path.write_text(path.read_text(), "utf-16")
    printed = passes(tmp_path, "holes", holes_bounds(mesh), path)
    assert f" {len(cells)} cells" in printed
    assert "doubled nodes" in printed


@pytest.mark.sweep
def test_one_tetrahedron_with_a_face_on_two_ranks(tmp_path):
    points, cells = 1e-6 * np.vstack([np.zeros(3), np.eye(3)]), np.array([[0, 1, 2, 3]])
    blocks = [("triangle", cells[:, :3]), ("tetra", cells)]
    meshio.write_points_cells(tmp_path / "one.vtu", points, blocks)
    assert "R^3" in passes(tmp_path, "holes", holes_bounds((points, cells)), "one.vtu")


# VTK's nodes of each cell, in halves of the reference cell's edges.
VTK_NODES = {
    "quad9": "00 20 22 02 10 21 12 01 11",
    "quad8": "00 20 22 02 10 21 12 01",
    "triangle6": "00 20 02 10 11 01",
    "tetra10": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron27": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 "
    "001 201 221 021 011 211 101 121 110 112 111",
}


CURVED = ("quad9", "triangle6", "tetra10", "hexahedron27")


def write_cell(path, kind):
    """One cell, stretched along x by 1 + y. If it can be curved, it is sheared by y² too."""
    x = np.array([list(node) for node in VTK_NODES[kind].split()], float) / 2
    x[:, 0] = x[:, 0] * (1 + x[:, 1]) + (kind in CURVED) * x[:, 1] ** 2 / 4
    points = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    meshio.write_points_cells(path, points, [(kind, [np.arange(len(x))])])


def test_a_curved_quadrilateral_on_two_ranks(tmp_path):
    write_cell(tmp_path / "cell.vtu", "quad9")
    assert "1 mapped quadrilateral" in passes(tmp_path, "holes", [ROUNDING] * 3, "cell.vtu")


@pytest.mark.parametrize("kind", VTK_NODES)
def test_a_file_s_cell_keeps_its_shape(tmp_path, kind, monkeypatch, capsys):
    monkeypatch.syspath_prepend(DEMOS)
    from plumbing.domains import distribute
    from plumbing.mesh_files import read_mesh

    write_cell(tmp_path / "cell.vtu", kind)
    net = dm.convert(random_function(distribute(*read_mesh(tmp_path / "cell.vtu")), ("DG", 0)))
    assert ("taken as straight" in capsys.readouterr().out) == (kind == "quad8")
    # This is the integral of 1 + y over the reference cell.
    volume = {"triangle6": 2 / 3, "tetra10": 5 / 24}.get(kind, 3 / 2)
    assert net.quadrature(0).weights.sum() == pytest.approx(volume)
    # The shear leaves this point outside.
    assert (net.locate([0.05, 0.5, 0.1][: net.dim]) == -1) == (kind in CURVED)


def arrays(points, cells):
    return lambda path: np.savez(path, points=points, cells=cells)


def blocks_of(*blocks):
    return lambda path: meshio.write_points_cells(path, SQUARE, list(blocks))


def text(content):
    return lambda path: path.write_text(content)


BAD_FILES = {
    "missing.msh": (lambda path: None, "No such file"),
    "prose.msh": (text("no mesh\n"), "Not a readable mesh"),
    "prose.npz": (text("no mesh\n"), "Not a readable mesh"),
    "cut.off": (text("OFF\n"), "cut short"),
    "quads.vtu": (
        blocks_of(("triangle", HALVES), ("quad", [[0, 1, 2, 3]])),
        "has quad and triangle cells",
    ),
    "lines.vtu": (blocks_of(("line", [[0, 1]])), "no triangles"),
    "pentagon.npz": (arrays(SQUARE, [[0, 1, 2, 3, 0]]), "5 nodes"),
    "folded.npz": (arrays(SQUARE * [[1], [1], [0.2], [1]], [[0, 1, 2, 3]]), "folded"),
    "surface.npz": (arrays(SQUARE + np.diag([0, 0, 1, 0])[:, :3], HALVES), "surface"),
    "from-one.npz": (arrays(SQUARE, np.add(HALVES, 1)), "from 0 to 3"),
    "overlap.npz": (arrays(SQUARE, [[0, 1, 2], [0, 1, 3]]), "overlap"),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_file(tmp_path, name):
    write, cause = BAD_FILES[name]
    write(tmp_path / name)
    run = python(tmp_path, DEMOS / "demo_holes.py", name)
    assert cause in error_of(run).removeprefix(f"error: {name}: ")
    assert not run.stdout and not (tmp_path / "output").exists()
