"""Reading a user's mesh file into flat triangles or tetrahedra."""

import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import dolfinx_mlp as dm
from plumbing.report import COMM, say, stop

# Coordinates this many ulps apart differ by rounding alone.
ROUNDING_ULPS = 32


def read_mesh(path):
    """The points `(n, d)` and cells `(c, d + 1)` in a file; empty but on rank 0. Collective.

    A file that will not do stops all ranks, with one line that says why.
    """
    problem = dim = None
    if COMM.rank == 0:
        try:
            points, cells = _tidy(*_read(Path(path).expanduser()))
            # Flat, overlapping or hanging cells would otherwise fail obscurely, in the solver.
            dim = dm.from_arrays(points, cells, np.zeros((len(cells), 1)), 0).dim
        except (ValueError, OSError, dm.Error) as error:
            problem = f"{path}: {error}"
    problem, dim = COMM.bcast((problem, dim))
    if problem:
        stop(problem)
    return (points, cells) if COMM.rank == 0 else (np.empty((0, dim)), np.empty((0, dim + 1), int))


def _read(path):
    if not path.is_file():
        raise ValueError("This is a folder, not a file." if path.is_dir() else "No such file.")
    return _read_npz(path) if path.suffix.lower() == ".npz" else _read_with_meshio(path)


def _read_npz(path):
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            if not {"points", "cells"} <= set(arrays):
                raise ValueError(f"It must hold 'points' and 'cells', and holds {list(arrays)}.")
            return arrays["points"].astype(float, casting="same_kind"), arrays["cells"]
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise ValueError(f"Not a readable mesh. {error}") from error


def _read_with_meshio(path):
    with TemporaryDirectory() as folder:
        program, arrays = Path(__file__).with_name("meshio_to_npz.py"), Path(folder, "mesh.npz")
        run = subprocess.run(
            [sys.executable, program, path, arrays], capture_output=True, text=True
        )
        if run.returncode == -signal.SIGPROF:
            raise ValueError("Reading it does not end. Is the file cut short?")
        if run.returncode:
            raise ValueError(run.stdout or run.stderr.strip().rpartition("\n")[2] or "meshio died.")
        print(run.stdout, end="")
        return _read_npz(arrays)


def _tidy(points, cells):
    """The mesh without unused points, constant coordinates, doubled nodes or repeated cells."""
    if points.ndim != 2 or cells.ndim != 2 or cells.shape[1] not in (3, 4) or not len(cells):
        raise ValueError(
            "Expected points (n, d), and triangles (c, 3) or tetrahedra (c, 4), "
            f"not {points.shape} and {cells.shape}."
        )
    if cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= len(points):
        raise ValueError(f"Cells must hold integers from 0 to {len(points) - 1}: rows of points.")
    points, cells = _without_unused(points, cells)
    if not np.isfinite(points).all():
        raise ValueError("Some coordinates are not finite numbers.")
    rounding = ROUNDING_ULPS * np.spacing(np.abs(points).max())
    points, dim = points[:, np.ptp(points, axis=0) > rounding], cells.shape[1] - 1
    if points.shape[1] > dim:
        raise ValueError(
            "The mesh is a surface in space. Only solid meshes convert, and flat ones that are "
            "parallel to a coordinate plane."
        )
    if points.shape[1] < dim:
        raise ValueError(
            f"Cells of {dim + 1} vertices that span {points.shape[1]} dimensions are "
            "quadrilaterals, or have no volume. Only triangles and tetrahedra convert."
        )
    points, cells = _without_unused(points, _first_copies(points, rounding)[cells])
    # Gmsh writes a cell once for each physical group that it is in.
    distinct = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1]
    return points, cells[np.sort(distinct)]


def _without_unused(points, cells):
    used, renumbered = np.unique(cells, return_inverse=True)
    return points[used], renumbered.reshape(cells.shape)


def _first_copies(points, distance):
    """For each point, the first that is within `distance` of it.

    A solution jumps across doubled nodes, and so has no one value there to compare with.
    """
    pairs = KDTree(points).query_pairs(distance, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    count, groups = connected_components(graph, directed=False)
    if count < len(points):
        say(f"note: {len(points) - count} doubled nodes are joined")
    return np.unique(groups, return_index=True)[1][groups]
