"""`python meshio_to_npz.py MESH OUT.npz`: keep the cells of a file that meshio reads.

This is a program of its own because meshio prints, exits, and loops for ever on some files that
were cut short, and because h5py may fail in a process that has loaded PETSc's HDF5. It prints a
note, or why it failed, on standard output.
"""

import codecs
import io
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

# meshio's names for cells of any order, less their node counts. The vertices come first.
SHAPES = {
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_QUADRILATERAL": "quadrilateral",
    "VTK_LAGRANGE_TETRAHEDRON": "tetrahedron",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
}
VERTEX_COUNTS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
# meshio gives these in VTK's order from every format. Higher orders keep each format's own.
SECOND_ORDER = {"triangle6", "quad9", "tetra10", "hexahedron27"}


def limit_processor_time(path):
    """Have SIGPROF end this process after far longer than the file and its companions need."""
    companions = (file for file in path.parent.iterdir() if file.stem == path.stem)
    megabytes = sum(file.stat().st_size for file in companions) / 1e6
    signal.setitimer(signal.ITIMER_PROF, 3 + 2 * megabytes)


def as_ascii(path, folder):
    """`path`, or an ASCII copy in `folder` of a text with a byte-order mark or accented names."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if data.isascii() or data.startswith(b"<") or (b"\0" in data and not wide):
        return path
    copy = folder / path.name
    copy.write_text(data.decode("utf-16" if wide else "utf-8-sig", "replace"), "ascii", "replace")
    return copy


def read(path):
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        try:
            return meshio.read(path)
        except ImportError as error:
            raise ValueError(f"This format needs a package: pip install {error.name}") from error
        except SystemExit as error:
            raise ValueError(f"Not a readable mesh. {printed.getvalue()}") from error
        except Exception as error:  # the parsers raise whatever they run into
            raise ValueError(f"Not a readable mesh. {type(error).__name__}: {error}") from error


def cells_of(blocks):
    """The shape and the cells of the highest dimension; the others only mark boundaries."""
    blocks = [block for block in blocks if len(block)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise ValueError("The file has no triangles, quadrilaterals, tetrahedra or hexahedra.")
    blocks = [block for block in blocks if block.dim == dim]
    types = {block.type for block in blocks}
    families = {name.rstrip("0123456789") for name in types}
    shapes = {SHAPES.get(family) for family in families}
    if len(shapes) > 1 or None in shapes:
        raise ValueError(
            f"The mesh has {' and '.join(sorted(types))} cells. The demo solves on triangles, "
            "quadrilaterals, tetrahedra or hexahedra: mesh the domain with one of those."
        )
    (shape,) = shapes
    if len(types) == 1 and types <= SECOND_ORDER:
        return shape, np.vstack([block.data for block in blocks])
    count = VERTEX_COUNTS[shape]
    if any(block.data.shape[1] > count for block in blocks):
        print("note: these higher-order cells are taken as straight, through their vertices")
    return shape, np.vstack([block.data[:, :count] for block in blocks])


if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    try:
        limit_processor_time(source)
        mesh = read(as_ascii(source, target.parent))
        shape, cells = cells_of(mesh.cells)
        np.savez(target, points=mesh.points, cells=cells, cell_type=shape)
    except (ValueError, OSError) as error:
        print(error)
        sys.exit(1)
