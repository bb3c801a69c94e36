"""The half-open rule on any mesh, with a region for each boundary face that it leaves out.

A face is left out when its ray toward z leaves the domain. It then lies on an open boundary facet.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.part import Part
from dolfinx_mlp.construct.regions import Regions, claims, match_faces, vertices_of
from dolfinx_mlp.construct.star import closed_toward_star
from dolfinx_mlp.groups import group_max
from dolfinx_mlp.mesh.faces import proper_faces


def auto(part: Part) -> Regions:
    closed = closed_toward_star(part)
    open_boundary = part.boundary & ~closed
    if not part.team.any(open_boundary.any()):
        return Regions("cell", closed)
    cells, corners = _faces_among(part, vertices_of(part, open_boundary))
    faces, chosen = match_faces(part, cells, corners)
    claimed = faces.reduce(claims(closed[cells], corners)[:, None].astype(float), group_max)[:, 0]
    orphans = chosen & (claimed == 0)
    return Regions("cell", closed, cells[orphans], corners[orphans])


def _faces_among(part: Part, marked: Array) -> tuple[Array, Array]:
    """The cell and corners of each proper face whose vertices are all `marked`."""
    cell_marks, faces = marked.take(part.cells), proper_faces(part.dim)
    near = np.flatnonzero(np.logical_or.reduce(list(cell_marks.T)))
    cell, face = np.nonzero((cell_marks[near, None] | ~faces).all(axis=2))
    return near[cell], faces[face]
