"""The pieces of two meshes make up what they have in common, however they lie."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import dolfinx_mlp as dm
from tests.support.meshes import jiggled


def constant(mesh, value):
    return dm.from_arrays(*mesh, np.full((len(mesh[1]), 1), float(value)), 0)


def common_volume(first, second):
    return dm.difference(constant(first, 1), constant(second, 0)) ** 2


def qhulls_common_volume(first, second):
    """That of the convex hulls of two sets of points."""
    walls = np.vstack([ConvexHull(points).equations for points in (first, second)])
    dim = first.shape[1]
    rows = np.column_stack([walls[:, :-1], np.ones(len(walls))])
    centre = linprog(-np.eye(dim + 1)[-1], rows, -walls[:, -1], bounds=(None, None)).x[:-1]
    return ConvexHull(HalfspaceIntersection(walls, centre).intersections).volume


@given(st.integers(2, 3), st.integers(1, 3), st.integers(1, 3), st.integers(0, 2**16))
def test_the_pieces_of_two_turned_boxes_sum_to_their_overlap(dim, first_count, second_count, seed):
    rng = np.random.default_rng(seed)
    meshes = []
    for count in (first_count, second_count):
        points, cells = jiggled(dim, count, seed=rng)
        turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.uniform(0.5, 2, dim)
        meshes.append(((points - rng.uniform(0.2, 0.8, dim)) @ turn, cells))
    wanted = qhulls_common_volume(meshes[0][0], meshes[1][0])
    assert common_volume(*meshes) == pytest.approx(wanted, rel=1e-12)


@given(
    st.integers(1, 3),
    st.sampled_from([(3, 3), (2, 4), (3, 1), (2, 3)]),
    st.sampled_from([0, 1e-16, 1e-15, 1e-14, 1e-13, 1e-11, 1e-8]),
    st.sampled_from([0, 1e7]),
    st.integers(0, 2**16),
)
def test_facets_that_coincide_or_nearly_do_lose_and_double_nothing(dim, counts, noise, far, seed):
    rng = np.random.default_rng(seed)
    meshes = [jiggled(dim, count, noise, rng) for count in counts]
    meshes = [(points + far, cells) for points, cells in meshes]
    assert common_volume(*meshes) == pytest.approx(1, abs=2e-14)


def test_one_cell_against_more_than_a_chunk_of_tiny_ones():
    points, cells = dm.kuhn_mesh(2, 70)
    tiny = (0.25 + 2.0**-30 * np.round(128 * points), cells)
    for pair in ([dm.kuhn_mesh(2, 1), tiny], [tiny, dm.kuhn_mesh(2, 1)]):
        assert common_volume(*pair) == pytest.approx(2.0**-46, rel=1e-13, abs=0)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200j])
def test_the_difference_of_two_jumps_and_of_two_polynomials(dim, scale):
    def stairs(count):
        points, cells = dm.kuhn_mesh(dim, count)
        steps = np.floor(count * points[cells].mean(axis=1)[:, :1])
        return dm.from_arrays(points, cells, scale * steps, 0)

    # The stairs differ by one between 1/3 and 1/2, and beyond 2/3.
    assert dm.difference(stairs(2), stairs(3)) == pytest.approx(abs(scale) * 0.5**0.5, abs=0)
    rng = np.random.default_rng(0)
    cubic = dm.from_arrays(*jiggled(dim, 2, seed=rng), lambda x: scale * (x**3 + x), 3)
    linear = dm.from_arrays(*jiggled(dim, 3, seed=rng), lambda x: scale * x, 1)
    for norm, square in ("L2", 1 / 7), ("H1", 1 / 7 + 9 / 5):
        wanted = abs(scale) * (dim * square) ** 0.5
        assert dm.difference(cubic, linear, norm) == pytest.approx(wanted, rel=1e-13, abs=0)


def test_what_has_no_difference_is_refused_by_name():
    square = constant(dm.kuhn_mesh(2, 1), 1)
    points, cells = dm.kuhn_mesh(2, 2)
    shell = np.column_stack([points, points[:, 0] ** 2])
    for other, words in [
        (constant((shell, cells), 1), "shell"),
        (constant(dm.kuhn_mesh(3, 1), 1), "different dimensions"),
        (constant((np.column_stack([points, points[:, 0] * 0 + 1]), cells), 1), "heights"),
        (constant((points + np.array([1, 0]), cells), 1), "nothing in common"),
        (square.grad(), "shape"),
        (constant(dm.kuhn_mesh(4, 1), 1), "three dimensions"),
        (np.ones(3), "must be a network"),
    ]:
        with pytest.raises(dm.Error, match=words):
            dm.difference(square, other)
    with pytest.raises(dm.Error, match="norm must be"):
        dm.difference(square, square, "H2")
