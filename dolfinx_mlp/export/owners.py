"""The region that each face of each cell belongs to."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.groups import label_rows
from dolfinx_mlp.mesh.faces import face_codes, proper_faces
from dolfinx_mlp.tables import CLOSED, ON_PLANE, Tables


def shared_faces(tables: Tables) -> Iterator[tuple[Array, Array]]:
    """For each dimension: its rows `(f,)` of `proper_faces`, and labels `(cells, f)` of faces.

    Faces with the same coordinates have the same label, on both sides of a crack too.
    """
    faces = proper_faces(tables.description.dim)
    vertices = label_rows(tables.points)[0].astype(np.int64)[tables.cells]
    for size in range(1, faces.shape[1]):
        codes = np.flatnonzero(faces.sum(axis=1) == size)
        corners = faces[codes].nonzero()[1].reshape(len(codes), size)
        labels, _ = label_rows(vertices[:, corners].reshape(-1, size))
        yield codes, labels.reshape(len(vertices), len(codes))


def face_regions(tables: Tables, codes: Array) -> tuple[Array, Array]:
    """The face regions `(r,)` that have one of `codes`, counted from zero, and where in `codes`."""
    own = face_codes(tables.tests[len(tables.cells) :] != ON_PLANE)
    regions = np.flatnonzero(np.isin(own, codes))
    return regions, np.searchsorted(codes, own[regions])


def find_owners(tables: Tables) -> Array:
    """The region `(cells, 2^(d + 1))` of the face whose vertices are the bits of the column.

    A face that no region claims is left to the cell itself.
    """
    count, faces = len(tables.cells), proper_faces(tables.description.dim)
    owners = np.repeat(np.arange(count, dtype=np.int32)[:, None], len(faces) + 2, axis=1)
    closed = face_codes(tables.tests[:count] == CLOSED)[:, None] + 1
    for codes, labels in shared_faces(tables):
        claimant = np.full(labels.max() + 1, -1, np.int32)
        cells, kinds = np.nonzero(closed | (codes + 1) == len(faces) + 1)
        claimant[labels[cells, kinds]] = cells
        regions, kinds = face_regions(tables, codes)
        claimant[labels[tables.face_cells[regions], kinds]] = count + regions
        found = claimant[labels]
        owners[:, codes + 1] = np.where(found < 0, owners[:, :1], found)
    return owners
