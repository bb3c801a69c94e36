"""The paper's prescribed-skeleton theorem: every open subsimplex has a polynomial of its own."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Regions, Request, SkeletonData, match_faces
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.kernels.groups import group_sum
from dolfinx_mlp.mesh.faces import face_lattices
from dolfinx_mlp.mesh.facets import order_vertices
from dolfinx_mlp.mesh.frames import generic_direction
from dolfinx_mlp.ranks.rendezvous import Rendezvous
from dolfinx_mlp.shapes.nodal import nodal_basis
from dolfinx_mlp.shapes.shape import Shape
from dolfinx_mlp.tables.fields import Part, part_maxima
from dolfinx_mlp.tolerances import DATA_ROUNDING

CHECK_POINTS = 3


@dataclass(frozen=True)
class _Faces:
    """All faces of one shape, once for each cell that has them.

    Attributes:
        cells: `(n,)`.
        supports: `(n, F)`.
        positions: `(n, face lattice)`, where their lattice points lie in the cell's lattice.
        chosen: `(n,)`, those that become regions.
    """

    shape: Shape
    cells: Array
    supports: Array
    positions: Array
    groups: Rendezvous
    chosen: Array


def prescribed_skeleton(mesh: LocalMesh, request: Request) -> Regions:
    degree = request.degree
    value_shape = request.value_shape
    data = request.skeleton
    sizes = mesh.shape.vertices_on(mesh.shape.faces).sum(axis=1)
    by_shape = [_find_faces(mesh, mesh.shape.faces[sizes == n], degree) for n in np.unique(sizes)]
    face_cells = np.concatenate([faces.cells[faces.chosen] for faces in by_shape])
    by_cell = np.argsort(face_cells, kind="stable")
    team = mesh.team
    points = mesh.points
    cells = mesh.cells
    zones = mesh.zones
    shape = mesh.shape

    def given(faces: _Faces, parts: tuple[Part, ...]) -> Array:
        owners = faces.cells[faces.chosen]
        corners = cells[owners][shape.vertices_on(faces.supports[faces.chosen])]
        corners = corners.reshape(-1, len(faces.shape.at_vertices))
        simplices = points[order_vertices(faces.shape, points, corners)[0]]
        assert data is not None
        with team.together():
            if not len(owners):
                return np.empty((0, faces.positions.shape[1], np.prod(value_shape, dtype=int)))
            return _sample(data, faces.shape, simplices, zones[owners], degree, value_shape, parts)

    def face_values(values: Array, parts: tuple[Part, ...]) -> Array:
        on_faces = [given(faces, parts) if data else _mean(faces, values) for faces in by_shape]
        is_complex = team.any(any(map(np.iscomplexobj, [values, *on_faces])))
        regions = []
        for faces, on_face in zip(by_shape, on_faces, strict=True):
            rows = values[faces.cells[faces.chosen]].astype(complex if is_complex else float)
            rows[np.arange(len(rows))[:, None], faces.positions[faces.chosen]] = on_face
            regions.append(rows)
        return np.concatenate(regions)[by_cell]

    return Regions(
        "given" if data else "mean",
        closed=np.zeros(mesh.boundary.shape, bool),
        face_cells=face_cells[by_cell],
        face_supports=np.concatenate([faces.supports[faces.chosen] for faces in by_shape])[by_cell],
        face_values=face_values,
    )


def _find_faces(mesh: LocalMesh, kinds: Array, degree: int) -> _Faces:
    shape = mesh.shape
    count = len(mesh.cells) * len(kinds)
    positions = [face_lattices(shape, mesh.points, mesh.cells, kind, degree) for kind in kinds]
    places = np.stack(positions, axis=1, dtype=np.int16).reshape(count, positions[0].shape[1])
    cells, kind = np.divmod(np.arange(count, dtype=np.int32), len(kinds))
    groups, chosen = match_faces(mesh, cells, kinds[kind])
    return _Faces(shape.face(kinds[0]).reduced(), cells, kinds[kind], places, groups, chosen)


def _mean(faces: _Faces, values: Array) -> Array:
    traces = values[faces.cells[:, None], faces.positions]
    rows = traces.reshape(len(traces), traces.shape[1] * traces.shape[2])
    sums = faces.groups.reduce(np.column_stack([rows, np.ones(len(rows))]), group_sum)[faces.chosen]
    return (sums[:, :-1] / sums[:, -1:]).reshape(len(sums), *traces.shape[1:])


def _sample(
    data: SkeletonData,
    shape: Shape,
    simplices: Array,
    zones: Array,
    degree: int,
    value_shape: tuple[int, ...],
    parts: tuple[Part, ...],
) -> Array:
    """`data` on the lattices `(s, p, m)` of `simplices` `(s, V, d)`, checked between them."""
    dim = shape.dim
    nodes = shape.lattice(degree)
    size = len(shape.at_vertices)
    weights = np.arange(1, CHECK_POINTS * (dim > 0) + 1)[:, None] * generic_direction(size) % 1
    checks = weights / weights.sum(axis=1, keepdims=True) @ shape.at_vertices
    x = nodal_basis(shape, 1, np.concatenate([nodes, checks])) @ simplices
    result = as_numbers(data(x, simplices.copy()), "The result of skeleton", allow_complex=True)
    if result.shape != (*x.shape[:2], *value_shape):
        raise InputError(
            f"skeleton(x, simplices) must return shape {(*x.shape[:2], *value_shape)} for x of "
            f"shape {x.shape}, not {result.shape}."
        )
    if not np.isfinite(result).all():
        raise InputError("skeleton(x, simplices) returned a NaN or infinite value. Mend it.")
    at_nodes, at_checks = np.split(result.reshape(*x.shape[:2], -1), [len(nodes)], axis=1)
    if dim:
        basis = nodal_basis(shape, degree, checks)
        blur = DATA_ROUNDING + degree**2 * zones / np.ptp(simplices, axis=1).max(axis=1)
        largest = np.maximum(part_maxima(parts, at_nodes), part_maxima(parts, at_checks))
        scales = largest.repeat([part.size for part in parts])
        allowed = blur[:, None] * np.abs(basis).sum(axis=1).max() * scales
        missed = (np.abs(basis @ at_nodes - at_checks).max(axis=1) > allowed).any(axis=1)
        if missed.any():
            raise InputError(
                f"skeleton is not a polynomial of degree {degree} on the subsimplex "
                f"{simplices[missed.argmax()].tolist()}. Return such data, or raise the degree."
            )
    return at_nodes
