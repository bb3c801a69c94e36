"""The reference cells, against Basix and against formulas."""

from math import factorial

import basix
import numpy as np
import pytest

from dolfinx_mlp.shapes import HEXAHEDRON, PRISM, QUADRILATERAL, simplex
from dolfinx_mlp.shapes.halving import Pieces, edge_directions, halve, to_bernstein
from dolfinx_mlp.shapes.nodal import bernstein_basis, nodal_basis, nodal_slopes
from dolfinx_mlp.shapes.ordering import lattice_ordering
from dolfinx_mlp.shapes.piola import piola_matrices

SHAPES = [simplex(1), simplex(2), simplex(3), QUADRILATERAL, HEXAHEDRON, PRISM]
SYMMETRY_COUNTS = [2, 6, 24, 8, 48, 12]
for_each_shape = pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.dolfinx_name)


def points_in(shape, rng):
    """The forms of the vertices, of the faces' centres and of some points inside."""
    on_faces = shape.vertices_on(shape.faces)
    mixes = np.vstack([on_faces, rng.random((5, on_faces.shape[1]))])
    return mixes / mixes.sum(axis=1, keepdims=True) @ shape.at_vertices


def polynomial(shape, degree, forms):
    """One that has the full `degree` in each factor, and no symmetry."""
    x = shape.coordinates(forms) * (1 + np.arange(shape.dim)) / shape.dim
    starts = np.cumsum([0, *shape.factors[:-1]])
    return ((0.3 + np.add.reduceat(x, starts, axis=-1)) ** degree).prod(axis=-1)


@for_each_shape
def test_vertices_and_faces_are_those_of_basix(shape):
    cell = basix.CellType[shape.dolfinx_name]
    topology = basix.topology(cell)
    assert np.array_equal(shape.coordinates(shape.at_vertices), basix.geometry(cell))
    facets = [set(row) for row in shape.facet_vertices[shape.dolfinx_facets].tolist()]
    assert facets == [set(facet) for facet in topology[-2]]
    faces = [np.flatnonzero(row).tolist() for row in shape.vertices_on(shape.faces)]
    assert sorted(faces) == sorted(sorted(face) for own in topology[:-1] for face in own)


@for_each_shape
def test_its_simplices_have_equal_shares_of_its_volume(shape):
    corners = shape.coordinates(shape.at_vertices)[shape.own_simplices]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / factorial(shape.dim)
    whole = basix.cell.volume(basix.CellType[shape.dolfinx_name])
    assert np.allclose(volumes, whole / len(volumes), rtol=1e-14, atol=0)


@for_each_shape
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_both_bases_give_a_polynomial_from_its_lattice(shape, degree, rng):
    values = polynomial(shape, degree, shape.lattice(degree))
    forms = points_in(shape, rng)
    wanted = polynomial(shape, degree, forms)
    controls = to_bernstein(shape, degree) @ values
    tolerance = 1e-13 * values.max()
    assert np.abs(nodal_basis(shape, degree, forms) @ values - wanted).max() < tolerance
    assert np.abs(bernstein_basis(shape, degree, forms) @ controls - wanted).max() < tolerance


@for_each_shape
def test_the_slopes_of_a_cubic(shape, rng):
    direction = rng.random(shape.dim)
    forms = points_in(shape, rng)
    values = (shape.coordinates(shape.lattice(3)) @ direction) ** 3
    wanted = 3 * direction[:, None] * (shape.coordinates(forms) @ direction) ** 2
    assert np.allclose(nodal_slopes(shape, 3, forms) @ values, wanted, rtol=0, atol=1e-12)


@for_each_shape
def test_a_half_holds_the_same_polynomial_between_its_corners(shape, rng):
    controls = to_bernstein(shape, 3) @ polynomial(shape, 3, shape.lattice(3))
    count = len(edge_directions(shape))
    pieces = Pieces.whole(shape, np.arange(count), np.tile(controls[:, None], (count, 1, 1)))
    for _ in range(2):
        directions = rng.permutation(len(pieces.owners)) % count
        pieces = halve(shape, 3, pieces, directions, rng.uniform(0.1, 0.9, len(directions)))

    forms = points_in(shape, rng)
    found = pieces.controls[:, :, 0] @ bernstein_basis(shape, 3, forms).T
    wanted = polynomial(shape, 3, nodal_basis(shape, 1, forms) @ pieces.corners)
    assert np.allclose(found, wanted, rtol=0, atol=1e-13)
    frames = shape.coordinates(pieces.corners[:, shape.frame] - pieces.corners[:, :1])
    assert np.allclose(np.bincount(pieces.owners, np.linalg.det(frames)), 1, rtol=0, atol=1e-14)


@pytest.mark.parametrize(("shape", "count"), list(zip(SHAPES, SYMMETRY_COUNTS, strict=True)))
def test_values_follow_the_vertices_through_every_symmetry(shape, count, rng):
    assert len(shape.symmetries) == count
    vertices = rng.random((len(shape.at_vertices), 2))
    mixes = nodal_basis(shape, 1, shape.lattice(4))
    given = np.tile(mixes @ vertices, (count, 1, 1))
    ordering = lattice_ordering(shape, shape.symmetries, 4)
    moved = ordering.apply(given)
    assert np.allclose(moved, mixes @ vertices[shape.symmetries], rtol=0, atol=1e-14)
    assert np.array_equal(ordering.inverse().apply(moved), given)


@pytest.mark.parametrize("size", [1.0, 1e-60, 1e60])
@pytest.mark.parametrize(("dim", "tdim"), [(2, 2), (3, 3), (3, 2)])
def test_the_piola_maps(dim, tdim, size, rng):
    unit = np.eye(dim, tdim) + rng.random((dim, tdim)) / 3
    jacobian = size * unit
    volume = size**tdim * np.sqrt(np.linalg.det(unit.T @ unit))
    covariant = np.linalg.pinv(unit).T / size
    wanted = {
        "L2Piola": [[1 / volume]],
        "covariantPiola": covariant,
        "contravariantPiola": jacobian / volume,
        "doubleCovariantPiola": np.kron(covariant, covariant),
        "doubleContravariantPiola": np.kron(jacobian / volume, jacobian / volume),
    }
    for name, matrix in wanted.items():
        found = piola_matrices(name, jacobian[None, None], dim)[0, 0]
        assert np.abs(found - matrix).max() < 1e-14 * np.abs(matrix).max(), name
