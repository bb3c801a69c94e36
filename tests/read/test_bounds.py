"""Extrema and small perceptrons, against DOLFINx at points that are mapped forward."""

import warnings

import basix
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from dolfinx_mlp.domain.enclosures import Quantities
from dolfinx_mlp.network.base import view_of
from tests.support import fem
from tests.support.cells import bent, domed, grid, sample
from tests.support.spaces import SPACES, function_in
from tests.support.transfers import polynomial, space_on
from tests.support.witness import run_mlp


def values_on_lattice(u, count):
    """DOLFINx's at a lattice of each cell, faces included; by all ranks."""
    domain = u.function_space.mesh
    cell = basix.CellType[domain.topology.cell_type.name]
    points = basix.create_lattice(cell, count, basix.LatticeType.equispaced, True)
    x, values = sample(domain, u, points)
    return fem.from_all_ranks(x), fem.from_all_ranks(
        values.reshape(len(x), int(np.prod(u.ufl_shape)))
    )


@pytest.mark.sampled(4)
@pytest.mark.parametrize("name", ["RTCF 2", *sorted(set(SPACES) - {"RTCF 2"})])
def test_the_extrema_of_every_element(name):
    u = function_in(name)
    net = dm.convert(u)
    _, values = values_on_lattice(u, 6 if net.tdim == 3 else 14)
    last = tuple(length - 1 for length in net.value_shape)
    norms = np.linalg.norm(values, axis=1) if net.value_shape else values[:, 0]
    for component, wanted in (None, norms), (last, values[:, -1]):
        top, bottom = net.max(component=component), net.min(component=component)
        size = max(abs(top.value), abs(bottom.value))
        assert bottom.bound <= wanted.min() < bottom.value + 0.3 * size
        assert top.bound >= wanted.max() > top.value - 0.3 * size
        assert top.bound - top.value <= 1e-6 * size >= bottom.value - bottom.bound


def test_a_gradient_on_curved_cells_has_its_value_at_its_point():
    u = dolfinx.fem.Function(space_on(grid("triangle", 3, bent, 2), "DG", 3))
    u.interpolate(lambda x: np.sin(5 * x[0]) * x[1])
    slope = dm.convert(u).grad()
    value, point, bound = slope.max(1e-9, component=0)
    around = point + 1e-9 * np.random.default_rng(0).normal(size=(50, 2))
    assert np.nanmin(np.abs(slope(around, 0.0, within=1e-6)[:, 0] - value)) < 1e-6
    assert np.nanmax(slope(slope.assemble().sample(5000, seed=0))[:, 0]) <= bound <= value + 1e-8


def test_the_enclosure_of_a_quotient_whose_divisor_varies_much():
    """Here p is the tangent of q's power, so that only the bend of that power is left."""
    u = fem.random_function(grid("quadrilateral", 2, bent), ("RTCF", 1))
    quantities = Quantities(view_of(dm.convert(u).grad()).piecewise, [0], "max()")
    (power,) = quantities.exponents
    assert power > 1
    shares = np.linspace(0, 1, 11)
    divisors = 0.8 + 0.4 * shares
    numerators = 1 + power * (divisors - 1)
    ends = np.column_stack([numerators, divisors])[None, [0, -1]]
    coefficients, slack = quantities.enclosure(ends, np.zeros((1, 2)))
    line = np.interp(shares, [0, 1], coefficients[0, :, 0])
    miss = np.abs(numerators / divisors**power - line).max()
    assert slack[0, 0] / 2 < miss <= slack[0, 0] * (1 + 1e-14)


def test_parts_facets_times_and_approximations(common_folder):
    domain = dolfinx.mesh.create_unit_square(fem.COMM, 4, 4)
    cells = dolfinx.mesh.locate_entities(domain, 2, lambda x: x[0] > -1)
    is_left = dolfinx.mesh.compute_midpoints(domain, 2, cells)[:, 0] < 0.5
    joint = dolfinx.mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    tags = [
        dolfinx.mesh.meshtags(domain, 2, cells, np.where(is_left, 1, 2).astype(np.int32)),
        dolfinx.mesh.meshtags(domain, 1, joint, 7),
    ]
    u = dolfinx.fem.Function(space_on(domain, "DG", 2))
    u.interpolate(lambda x: x[0] - (x[1] - 0.3) ** 2)
    u.x.array[u.function_space.dofmap.list[cells[is_left]]] += 10
    net = dm.convert(u, tags=tags)
    assert net.max(facets=7).value == pytest.approx(10.5)
    assert net.min(facets=7).value == pytest.approx(0.01)
    value, point, _ = net.part(2).max(facets=7)
    assert value == pytest.approx(0.5) and np.allclose(point, [0.5, 0.3], atol=1e-5)
    assert net.part(2).max().value == pytest.approx(1)

    net.save(common_folder, time=0)
    u.x.array[:] *= 3
    net.update(u)
    net.save(common_folder, time=1)
    assert dm.load(common_folder, fem.COMM).at(0.5).max().value == pytest.approx(21)
    fields = dm.convert({"u": u, "size": ufl.sqrt(1 + u**2)}, degree=2)
    with warnings.catch_warnings(action="error"):
        assert fields.max(component=0).value == pytest.approx(31.5)
    with pytest.warns(UserWarning, match="the approximation's"):
        fields["size"].max()


CURVED = {
    "curved triangles": ("triangle", 8, bent, 2, "N1curl"),
    "warped hexahedra": ("hexahedron", 3, bent, 1, "P"),
    "curved shell": ("quadrilateral", 6, domed, 2, "P"),
}


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", CURVED)
def test_a_small_perceptron_on_mapped_cells_with_fields_of_very_different_sizes(name):
    cell, count, move, order, family = CURVED[name]
    domain = grid(cell, count, move, order)
    dim = domain.geometry.dim
    flow = dolfinx.fem.Function(space_on(domain, family, 3, (dim,) if family == "P" else None))
    flow.interpolate(lambda x: 1e9 * np.sin(2 * polynomial((dim,), dim, degree=1)(x)))
    heat = dolfinx.fem.Function(space_on(domain, "P", 3))
    heat.interpolate(lambda x: 1e-9 * np.cos(7 * x[0] * x[1]))
    small = dm.convert({"flow": flow, "heat": heat}).assemble().compress(2e-2, degree=3)
    assert len(small.b1) > dim and small.error <= 2e-2
    for u, outputs in (flow, slice(dim)), (heat, slice(dim, None)):
        x, values = values_on_lattice(u, 8 if dim == 2 else 5)
        gaps = np.linalg.norm(run_mlp(small, x)[:, outputs] - values, axis=1)
        assert gaps.max() <= small.error * np.abs(values).max()
