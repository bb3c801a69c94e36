"""The paper's prescribed-skeleton theorem: every open subsimplex has a polynomial of its own."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request, SkeletonData, match_faces
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.mesh.facets import generic_direction
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.simplex import lattice, simplex
from dolfinx_mlp.tolerances import DATA_ROUNDING

CHECK_POINTS = 3


@dataclass(frozen=True)
class _Faces:
    """All faces of one dimension, once for each cell that has them.

    Attributes:
        cells: `(n,)`.
        supports: `(n, F)`.
        positions: `(n, face lattice)`, where their lattice points lie in the cell's lattice.
        chosen: `(n,)`, those that become regions.
    """

    dim: int
    cells: Array
    supports: Array
    positions: Array
    groups: Rendezvous
    chosen: Array


def prescribed_skeleton(mesh: LocalMesh, request: Request) -> Regions:
    degree, value_shape, data = request.degree, request.value_shape, request.skeleton
    by_dim = [_find_faces(mesh, j, degree) for j in range(mesh.shape.dim)]
    face_cells = np.concatenate([faces.cells[faces.chosen] for faces in by_dim])
    by_cell = np.argsort(face_cells, kind="stable")
    team, points, cells, zones = mesh.team, mesh.points, mesh.cells, mesh.zones

    def given(faces: _Faces) -> Array:
        owners = faces.cells[faces.chosen]
        simplices = points[cells[owners][faces.supports[faces.chosen]].reshape(-1, faces.dim + 1)]
        assert data is not None
        with team.together():
            if not len(owners):
                return np.empty((0, faces.positions.shape[1], np.prod(value_shape, dtype=int)))
            return _sample(data, simplices, zones[owners], degree, value_shape)

    def face_values(values: Array) -> Array:
        on_faces = [given(faces) if data else _mean(faces, values) for faces in by_dim]
        is_complex = team.any(any(map(np.iscomplexobj, [values, *on_faces])))
        regions = []
        for faces, on_face in zip(by_dim, on_faces, strict=True):
            rows = values[faces.cells[faces.chosen]].astype(complex if is_complex else float)
            rows[np.arange(len(rows))[:, None], faces.positions[faces.chosen]] = on_face
            regions.append(rows)
        return np.concatenate(regions)[by_cell]

    return Regions(
        "given" if data else "mean",
        closed=np.zeros(mesh.boundary.shape, bool),
        face_cells=face_cells[by_cell],
        face_supports=np.concatenate([faces.supports[faces.chosen] for faces in by_dim])[by_cell],
        face_values=face_values,
    )


def _find_faces(mesh: LocalMesh, dim: int, degree: int) -> _Faces:
    kinds = mesh.shape.faces[mesh.shape.face_dims(mesh.shape.faces) == dim]
    positions = np.array([mesh.shape.face_positions(degree, kind) for kind in kinds])
    cells, kind = np.divmod(np.arange(len(mesh.cells) * len(kinds), dtype=np.int32), len(kinds))
    groups, chosen = match_faces(mesh, cells, kinds[kind])
    return _Faces(dim, cells, kinds[kind], positions.astype(np.int16)[kind], groups, chosen)


def _mean(faces: _Faces, values: Array) -> Array:
    traces = values[faces.cells[:, None], faces.positions]
    rows = traces.reshape(len(traces), traces.shape[1] * traces.shape[2])
    sums = faces.groups.reduce(np.column_stack([rows, np.ones(len(rows))]), group_sum)[faces.chosen]
    return (sums[:, :-1] / sums[:, -1:]).reshape(len(sums), *traces.shape[1:])


def _sample(
    data: SkeletonData, simplices: Array, zones: Array, degree: int, value_shape: tuple[int, ...]
) -> Array:
    """`data` on the lattices `(s, p, m)` of `simplices` `(s, j + 1, d)`, checked between them."""
    dim = simplices.shape[1] - 1
    nodes = lattice(dim, degree)
    checks = np.arange(1, CHECK_POINTS * (dim > 0) + 1)[:, None] * generic_direction(dim + 1) % 1
    checks /= checks.sum(axis=1, keepdims=True)
    x = np.concatenate([nodes, checks]) @ simplices
    result = as_numbers(data(x, simplices.copy()), "The result of skeleton", allow_complex=True)
    if result.shape != (*x.shape[:2], *value_shape):
        raise InputError(
            f"skeleton(x, simplices) must return shape {(*x.shape[:2], *value_shape)} for x of "
            f"shape {x.shape}, not {result.shape}."
        )
    if not np.isfinite(result).all():
        raise InputError("skeleton(x, simplices) returned a NaN or infinite value.")
    at_nodes, at_checks = np.split(result.reshape(*x.shape[:2], -1), [len(nodes)], axis=1)
    if dim:
        basis = nodal_basis(simplex(dim), degree, checks)
        blur = DATA_ROUNDING + degree**2 * zones / np.ptp(simplices, axis=1).max(axis=1)
        allowed = blur * np.abs(basis).sum(axis=1).max() * np.abs(result).max()
        missed = np.abs(basis @ at_nodes - at_checks).max(axis=(1, 2)) > allowed
        if missed.any():
            raise InputError(
                f"skeleton is not a polynomial of degree {degree} on the subsimplex "
                f"{simplices[missed.argmax()].tolist()}. Return such data, or raise the degree."
            )
    return at_nodes
