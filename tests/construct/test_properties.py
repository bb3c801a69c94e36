"""Seeded searches over dimension, degree, construction, scale, offset, order and shape."""

import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_mlp as dm
from tests.support.meshes import (
    CONSTRUCTIONS,
    POINTWISE,
    delaunay,
    everywhere,
    jiggled,
    points_on,
    polynomial,
    shuffled,
    tolerance,
)
from tests.support.witness import assert_exact, multiplied_out, relative_error


@st.composite
def meshes(draw):
    dim, seed = draw(st.integers(1, 4)), draw(st.integers(0, 10**6))
    rng, n = np.random.default_rng(seed), draw(st.integers(1, {1: 9, 2: 5, 3: 2, 4: 1}[dim]))
    shape = draw(st.sampled_from(["grid", "jiggled", "delaunay"]))
    if shape == "delaunay" and dim < 4:
        points, cells = delaunay(dim, 3 * n, seed)
    else:
        points, cells = jiggled(dim, n, 0.15 * (shape == "jiggled"), seed)
    kept = rng.random(len(cells)) >= draw(st.sampled_from([0, 0.2, 0.6]))
    kept[rng.integers(len(cells))] = True
    points = points * 10.0 ** (-draw(st.integers(0, 3)) * rng.random(dim))
    if draw(st.booleans()):
        points = points @ np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    offset = draw(st.sampled_from([0, 1, 1e3, 1e6])) * rng.uniform(-1, 1, dim)
    return shuffled(((points + offset) * 10.0 ** draw(st.integers(-9, 9)), cells[kept]), seed)


@given(meshes(), st.integers(0, 3), st.sampled_from(POINTWISE), st.sampled_from(["auto", "signed"]))
def test_the_network_of_one_is_one_at_every_mesh_point(mesh, degree, construction, basis):
    net = dm.from_arrays(
        *mesh, lambda x: np.ones(len(x)), degree, construction=construction, basis=basis
    )
    x = everywhere(mesh)
    assert_exact(net, x, np.ones(len(x)), tolerance(mesh))


@given(meshes(), st.integers(0, 3), st.sampled_from(CONSTRUCTIONS))
def test_a_polynomial_is_reproduced(mesh, degree, construction):
    function = polynomial(mesh, degree)
    try:
        net = dm.from_arrays(*mesh, function, degree, construction=construction)
    except dm.Error as error:
        reasons = {"half-open": "No half-open decomposition", "watertight": "too thin|three dim"}
        assert re.search(reasons[construction], str(error))
        return
    x = points_on(*mesh) if construction in ("interior", "zero-skeleton") else everywhere(mesh)
    assert_exact(net, x, function(x), tolerance(mesh))


@given(meshes(), st.sampled_from([*POINTWISE, "zero-skeleton"]))
def test_both_evaluators_choose_the_same_cell(mesh, construction):
    labels = 1.0 + np.arange(len(mesh[1]))[:, None]
    net, x = dm.from_arrays(*mesh, labels, 0, construction=construction), everywhere(mesh)
    assert relative_error(net(x), multiplied_out(net, x)) < 1e-14
