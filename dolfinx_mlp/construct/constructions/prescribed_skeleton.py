"""The paper's prescribed-skeleton theorem: every open subsimplex has a polynomial of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.construct.part import Part
from dolfinx_mlp.construct.regions import Regions, match_faces
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.groups import group_sum
from dolfinx_mlp.mesh.faces import proper_faces
from dolfinx_mlp.mesh.facets import generic_direction
from dolfinx_mlp.polynomial.lattice import face_positions, lagrange_basis, lattice
from dolfinx_mlp.ranks.rendezvous import Rendezvous

SkeletonData = Callable[[Array, Array], Any]

# The user's own arithmetic may round this much before the data stop counting as polynomial.
DATA_ROUNDING = 1e-12
CHECK_POINTS = 3


@dataclass(frozen=True)
class _Faces:
    """All faces of one dimension, once for each cell that has them.

    Attributes:
        cells: `(n,)`.
        corners: `(n, d + 1)`.
        positions: `(n, face lattice)`, where their lattice points lie in the cell's lattice.
        chosen: `(n,)`, those that become regions.
    """

    dim: int
    cells: Array
    corners: Array
    positions: Array
    groups: Rendezvous
    chosen: Array


def prescribed_skeleton(
    part: Part, degree: int, value_shape: tuple[int, ...], data: SkeletonData | None
) -> Regions:
    by_dim = [_find_faces(part, j, degree) for j in range(part.dim)]
    team, points, cells, zones = part.team, part.points, part.cells, part.zones

    def given(faces: _Faces) -> Array:
        owners = faces.cells[faces.chosen]
        simplices = points[cells[owners][faces.corners[faces.chosen]].reshape(-1, faces.dim + 1)]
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
        return np.concatenate(regions)

    return Regions(
        "given" if data else "mean",
        closed=np.zeros(part.cells.shape, bool),
        face_cells=np.concatenate([faces.cells[faces.chosen] for faces in by_dim]),
        face_corners=np.concatenate([faces.corners[faces.chosen] for faces in by_dim]),
        face_values=face_values,
    )


def _find_faces(part: Part, dim: int, degree: int) -> _Faces:
    kinds = proper_faces(part.dim)[proper_faces(part.dim).sum(axis=1) == dim + 1]
    positions = np.array([face_positions(part.dim, degree, kind.nonzero()[0]) for kind in kinds])
    cells, kind = np.divmod(np.arange(len(part.cells) * len(kinds), dtype=np.int32), len(kinds))
    groups, chosen = match_faces(part, cells, kinds[kind])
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
        basis = lagrange_basis(degree, checks)
        blur = DATA_ROUNDING + degree**2 * zones / np.ptp(simplices, axis=1).max(axis=1)
        allowed = blur * np.abs(basis).sum(axis=1).max() * np.abs(result).max()
        missed = np.abs(basis @ at_nodes - at_checks).max(axis=(1, 2)) > allowed
        if missed.any():
            raise InputError(
                f"skeleton is not a polynomial of degree {degree} on the subsimplex "
                f"{simplices[missed.argmax()].tolist()}. Return such data, or raise the degree."
            )
    return at_nodes
