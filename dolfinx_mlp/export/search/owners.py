"""The region that each face of each cell belongs to."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.groups import label_rows
from dolfinx_mlp.shapes.shape import face_codes
from dolfinx_mlp.tables import CLOSED, ON_PLANE, Tables


def shared_faces(tables: Tables) -> Iterator[tuple[Array, Array]]:
    """For each kind of face: its supports `(f, F)` in a cell, and labels `(cells, f)` of the faces.

    Faces with the same coordinates have the same label, on both sides of a crack too.
    """
    shape = tables.description.shape
    vertices = label_rows(tables.points)[0].astype(np.int64)[tables.cells]
    corners = shape.vertices_on(shape.faces)
    for size in np.unique(corners.sum(axis=1)):
        alike = corners.sum(axis=1) == size
        rows = np.sort(vertices[:, corners[alike].nonzero()[1].reshape(-1, size)], axis=2)
        yield shape.faces[alike], label_rows(rows.reshape(-1, size))[0].reshape(rows.shape[:2])


def face_regions(tables: Tables, supports: Array) -> tuple[Array, Array]:
    """The face regions `(r,)` that have one of `supports`, counted from zero, and which one."""
    own = face_codes(tables.tests[len(tables.cells) :] != ON_PLANE)
    codes = face_codes(supports)
    regions = np.flatnonzero(np.isin(own, codes))
    return regions, np.searchsorted(codes, own[regions])


def find_owners(tables: Tables) -> Array:
    """The region `(cells, 2^F)` of the face whose support is the bits of the column.

    A face that no region claims is left to the cell itself.
    """
    count = len(tables.cells)
    size = 2**tables.description.shape.facet_count
    owners = np.repeat(np.arange(count, dtype=np.int32)[:, None], size, axis=1)
    closed = face_codes(tables.tests[:count] == CLOSED)[:, None]
    for supports, labels in shared_faces(tables):
        claimant = np.full(labels.max() + 1, -1, np.int32)
        codes = face_codes(supports)
        cells, kinds = np.nonzero(closed | codes == size - 1)
        claimant[labels[cells, kinds]] = cells
        regions, kinds = face_regions(tables, supports)
        claimant[labels[tables.face_cells[regions], kinds]] = count + regions
        found = claimant[labels]
        owners[:, codes] = np.where(found < 0, owners[:, :1], found)
    return owners
