"""Reading a user's mesh file into the arrays of a flat or solid mesh."""

import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem, mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import dolfinx_mlp as dm
from plumbing.domains import CELL_KINDS, distribute
from plumbing.report import COMM, say, stop

# Coordinates this many ulps apart differ by rounding alone.
ROUNDING_ULPS = 32


def read_mesh(path):
    """The points `(n, d)` and cells `(c, nodes)` in a file; empty but on rank 0. Collective.

    A file that will not do stops all ranks, with one line that says why.
    """
    problem = dim = node_count = None
    if COMM.rank == 0:
        try:
            points, cells = _read(Path(path).expanduser())
            _try_converting(points, cells)
            dim, node_count = points.shape[1], cells.shape[1]
        except (ValueError, OSError, dm.Error) as error:
            problem = f"{path}: {error}"
    problem, dim, node_count = COMM.bcast((problem, dim, node_count))
    if problem:
        stop(problem)
    if COMM.rank == 0:
        return points, cells
    return np.empty((0, dim)), np.empty((0, node_count), int)


def _try_converting(points, cells):
    """Flat, folded or overlapping cells would otherwise fail obscurely, in the solver."""
    if cells.shape[1] == points.shape[1] + 1:
        dm.from_arrays(points, cells, np.zeros((len(cells), 1)), 0)
    else:
        domain = distribute(points, cells, MPI.COMM_SELF)
        dm.convert(fem.Function(fem.functionspace(domain, ("DG", 0))))


def _read(path):
    if not path.is_file():
        raise ValueError("This is a folder, not a file." if path.is_dir() else "No such file.")
    is_npz = path.suffix.lower() == ".npz"
    points, cells = _tidy(*(_read_npz(path) if is_npz else _read_with_meshio(path)))
    shape, _ = CELL_KINDS[points.shape[1], cells.shape[1]]
    is_box = shape in ("quadrilateral", "hexahedron")
    if not is_npz or (is_box and _go_round(points, cells)):
        cells = cells[:, cpp.io.perm_vtk(mesh.CellType[shape], cells.shape[1])]
    return points, cells


def _go_round(points, cells):
    """Whether boxes list a face's vertices around its rim, as VTK does, and not row by row."""
    first_edges = points[cells[:, 1]] - points[cells[:, 0]]
    opposite_edges = points[cells[:, 3]] - points[cells[:, 2]]
    return np.median((first_edges * opposite_edges).sum(axis=1)) < 0


def _read_npz(path):
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            if not {"points", "cells"} <= set(arrays):
                raise ValueError(f"It must hold 'points' and 'cells', and holds {list(arrays)}.")
            points = arrays["points"].astype(float, casting="same_kind")
            shape = str(arrays["cell_type"]) if "cell_type" in arrays else None
            return points, arrays["cells"], shape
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


def _tidy(points, cells, shape):
    """The mesh without unused points, constant coordinates, doubled nodes or repeated cells."""
    if points.ndim != 2 or cells.ndim != 2 or not cells.size:
        raise ValueError(
            f"Expected points (n, d) and cells (c, nodes), not {points.shape} and {cells.shape}."
        )
    if cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= len(points):
        raise ValueError(f"Cells must hold integers from 0 to {len(points) - 1}: rows of points.")
    points, cells = _without_unused(points, cells)
    if not np.isfinite(points).all():
        raise ValueError("Some coordinates are not finite numbers.")
    rounding = ROUNDING_ULPS * np.spacing(np.abs(points).max())
    points = points[:, np.ptp(points, axis=0) > rounding]
    _check_kind(points.shape[1], cells.shape[1], shape)
    points, cells = _without_unused(points, _first_copies(points, rounding)[cells])
    # Gmsh writes a cell once for each physical group that it is in.
    distinct = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1]
    return points, cells[np.sort(distinct)]


def _check_kind(dim, node_count, shape):
    """Refuse cells that do not fill `dim` dimensions. `shape` is None unless the file names it."""
    flat_shapes = ("triangle", "quadrilateral")
    kind = CELL_KINDS.get((dim, node_count))
    if kind and shape in (None, kind[0]):
        return
    if dim == 3 and (shape in flat_shapes or node_count == 3):
        raise ValueError(
            "The mesh is a surface in space. The demo solves on solid meshes, and on flat ones "
            "that are parallel to a coordinate plane."
        )
    raise ValueError(
        f"The {shape or 'mesh'} cells have {node_count} nodes and span {dim} dimensions. The demo "
        "solves on triangles, quadrilaterals, tetrahedra or hexahedra with a volume, up to order 4."
    )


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
