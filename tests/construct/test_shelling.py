"""Half-open decompositions where there is no star point."""

import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support.meshes import (
    everywhere,
    polynomial,
    shared_mesh,
    shuffled,
    side_by_side,
    spiral,
    tolerance,
    with_holes,
    without,
)
from tests.support.witness import assert_exact


def assert_decomposes(mesh, every=1):
    function, x = polynomial(mesh, 1), everywhere(mesh)[::every]
    net = dm.from_arrays(*mesh, function, 1, construction="half-open")
    assert net.widths[1] == mesh[1].size
    assert_exact(net, x, function(x), tolerance(mesh))


def test_spiral():
    assert_decomposes(shuffled(spiral()))


@pytest.mark.parametrize(
    ("name", "every"), [("square-one-hole", 1), ("naca0012", 17), ("elbow", 23)]
)
def test_public_meshes(name, every):
    assert_decomposes(shared_mesh(name), every)


@pytest.mark.parametrize("seed", range(12))
def test_random_annuli(seed):
    from scipy.spatial import Delaunay

    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * np.arange(24) / 24
    inner = np.column_stack([np.cos(angles), np.sin(angles)])[:: (1, 3, 4)[seed % 3]]
    cloud = rng.uniform(-4, 4, (40 + 30 * seed, 2))
    points = np.vstack([inner, cloud[np.linalg.norm(cloud, axis=1) > 1.05]])
    cells = Delaunay(points).simplices
    assert_decomposes((points, cells[(cells >= len(inner)).any(axis=1)]))


def test_separate_parts():
    ring = with_holes(2, 1)
    assert_decomposes(side_by_side((ring[0] - 30, ring[1]), (ring[0] + 30, ring[1]), spiral()))
    assert_decomposes((np.array([[0.0], [1], [2], [3], [4]]), np.array([[0, 1], [2, 3], [3, 4]])))


def test_two_holes_rule_it_out():
    with pytest.raises(dm.Error, match=r'Euler characteristic -1.*"auto".*"averaged"'):
        dm.from_arrays(*with_holes(2, 2), lambda x: x[:, 0], 1, construction="half-open")


def test_one_part_with_two_holes_rules_it_out():
    points, cells = dm.kuhn_mesh(2, 1)
    mesh = side_by_side(with_holes(2, 2), (points + 2, cells), (points + 4, cells))
    with pytest.raises(dm.Error, match="part of the mesh has Euler characteristic -1"):
        dm.from_arrays(*mesh, lambda x: x[:, 0], 1, construction="half-open")


@pytest.mark.parametrize(
    "mesh",
    [with_holes(3, 2), without(dm.kuhn_mesh(2, 2), lambda x: (x[:, 0] < 0.5) != (x[:, 1] < 0.5))],
)
def test_a_failed_search_says_just_that(mesh):
    with pytest.raises(dm.Error, match="was found") as raised:
        dm.from_arrays(*mesh, lambda x: x[:, 0], 1, construction="half-open")
    assert "Euler" not in str(raised.value)
