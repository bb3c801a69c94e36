"""The constructions that differ in which facets each cell closes."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request, claims, match_faces, vertices_of
from dolfinx_mlp.construct.shelling import WAY_OUT, search_decomposition
from dolfinx_mlp.construct.star import closed_toward_star
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import group_max


def zero_skeleton(mesh: LocalMesh, request: Request) -> Regions:
    """The paper's scalar representation theorem: open cells, and zero on the skeleton."""
    return Regions("zero", closed=np.zeros(mesh.boundary.shape, bool))


def interior(mesh: LocalMesh, request: Request) -> Regions:
    """The paper's interior representation: the half-open rule, which may miss the boundary."""
    return Regions("cell", closed_toward_star(mesh))


def half_open(mesh: LocalMesh, request: Request) -> Regions:
    """The paper's half-open decomposition: every face belongs to the region of one cell."""
    closed = closed_toward_star(mesh)
    if mesh.team.any((mesh.boundary & ~closed).any()):
        if not mesh.shape.is_simplex:
            raise InputError(
                "No half-open decomposition was found: the domain is not star-shaped, and only "
                f"simplices can be searched for another. {WAY_OUT}"
            )
        to_root = mesh.team.route(np.zeros(len(mesh.cells), np.int32))
        corners = to_root.forward(mesh.points[mesh.cells])
        with mesh.team.together():
            closed = search_decomposition(corners) if len(corners) else closed[:0]
        closed = to_root.backward(closed)
    return Regions("cell", closed)


def auto(mesh: LocalMesh, request: Request) -> Regions:
    """The half-open rule on any mesh, with a region for each boundary face that it leaves out.

    A face is left out when its ray toward the star point leaves the domain. It then lies on an
    open boundary facet.

    Embedded cells have no such rule, since any number of them may meet in a facet. Mapped cells
    have no gates: they are all closed, and `locate` chooses one.
    """
    if mesh.maps:
        return Regions("cell", np.ones(mesh.boundary.shape, bool))
    if mesh.is_embedded:
        return _one_owner_for_each_face(mesh)
    closed = closed_toward_star(mesh)
    open_boundary = mesh.boundary & ~closed
    if not mesh.team.any(open_boundary.any()):
        return Regions("cell", closed)
    cells, supports = _faces_among(mesh, vertices_of(mesh, open_boundary))
    faces, chosen = match_faces(mesh, cells, supports)
    claimed = faces.reduce(claims(closed[cells], supports)[:, None].astype(float), group_max)[:, 0]
    orphans = chosen & (claimed == 0)
    return Regions("cell", closed, cells[orphans], supports[orphans])


def _one_owner_for_each_face(mesh: LocalMesh) -> Regions:
    cells, supports = _faces_among(mesh, np.ones(len(mesh.points), bool))
    _, chosen = match_faces(mesh, cells, supports)
    closed = np.zeros(mesh.boundary.shape, bool)
    if mesh.shape.dim > 1:
        return Regions("cell", closed, cells[chosen], supports[chosen])
    # An interval's faces are its facets, and need no regions of their own.
    closed[cells[chosen], supports[chosen].argmin(axis=1)] = True
    return Regions("cell", closed)


def _faces_among(mesh: LocalMesh, marked: Array) -> tuple[Array, Array]:
    """The cell and support of each proper face whose vertices are all `marked`."""
    cell_marks = marked.take(mesh.cells)
    faces = mesh.shape.faces
    near = np.flatnonzero(np.logical_or.reduce(list(cell_marks.T)))
    cell, face = np.nonzero((cell_marks[near, None] | ~mesh.shape.vertices_on(faces)).all(axis=2))
    return near[cell], faces[face]


def averaged(mesh: LocalMesh, request: Request) -> Regions:
    """Closed cells, which overlap on the skeleton. The output is their mean."""
    return Regions("overlap", closed=np.ones(mesh.boundary.shape, bool))
