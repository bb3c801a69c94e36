"""Other cells on any number of ranks, against the same mesh in one process."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import KINDS, bent, grid, inside, sample
from tests.support.witness import relative_error, same_hidden_layers

SOME = ["quadrilaterals", "prisms", "truss", "shell", "skewed quadrilaterals", "curved shell"]


def jumping(domain):
    """A discontinuous function that does not depend on the partition."""
    u, centres = fem.random_function(domain, ("DG", 1)), fem.random_function(domain, ("DG", 0))
    centres.interpolate(lambda x: np.sin(40 * x[0] + 17 * x[1] + 5 * x[2]))
    u.interpolate(lambda x: x[0] - x[1])
    return u + centres


@pytest.mark.parametrize("construction", ["auto", "averaged"])
@pytest.mark.parametrize("kind", SOME)
def test_the_ranks_leave_no_trace(kind, construction, common_folder):
    alone, shared = KINDS[kind](comm=MPI.COMM_SELF), KINDS[kind]()
    serial, net = (dm.convert(jumping(d), construction=construction) for d in (alone, shared))
    x = sample(alone, jumping(alone))[0]
    far = np.vstack([x, 3 * x[::5] - 1])
    net.save(common_folder)
    for each in (net, dm.load(common_folder, fem.COMM), net.assemble()):
        assert relative_error(each(far, outside="nearest"), serial(far, outside="nearest")) < 1e-12
        assert relative_error(each.gradient(x), serial.gradient(x)) < 1e-12
    if net.has_layers:
        assert same_hidden_layers(net.assemble().layers(), serial.assemble().layers())
        assert relative_error(fem.COMM.allreduce(net.local.forward(x)), serial(x)) < 1e-11
    assert dm.verify(net, jumping(shared))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_piola_mapped_function_on_more_cells_than_a_chunk(dtype, common_folder):
    domain = grid("quadrilateral", 70, bent)
    u = fem.random_function(domain, ("RTCF", 2), dtype)
    net = dm.convert(u)
    probe_points, _ = inside(domain, u, dtype=dtype)
    probe, divergence = net.probe(probe_points), net.div()
    u.x.array[:] *= -2
    net.update(u)
    divergence.update(u)
    expected = inside(domain, ufl.as_vector([*u, ufl.div(u)]), dtype=dtype)[1]
    net.save(common_folder, dofs=True)
    matrix = dm.load(common_folder).probe(probe_points).matrix()
    assert relative_error(probe(), expected[:, :2]) < 1e-11
    assert relative_error(divergence(probe_points), expected[:, 2]) < 1e-11
    assert relative_error(np.einsum("nii->n", probe.gradient()), expected[:, 2]) < 1e-11
    assert relative_error(matrix @ fem.global_vector(u), expected[:, :2].ravel()) < 1e-11


def test_one_folded_cell_is_refused_on_all_ranks():
    domain = grid("quadrilateral", 4, lambda x: x - 0.2 * (x == 1).all(axis=1, keepdims=True))
    with pytest.raises(dm.Error, match=r"Cell \d+,.*folded"):
        dm.convert(ufl.SpatialCoordinate(domain))


def test_the_error_of_an_interpolant_is_that_of_all_ranks():
    domains = KINDS["curved triangles"](comm=MPI.COMM_SELF), KINDS["curved triangles"]()
    errors = [dm.convert(ufl.sin(4 * ufl.SpatialCoordinate(d)[0]), degree=2).error for d in domains]
    assert errors[0] > 1e-3 and errors[1] == pytest.approx(errors[0], rel=1e-10)


@pytest.mark.parametrize("kind", ["quadrilaterals", "curved triangles"])
def test_many_points_take_one_trip_to_the_same_values(kind):
    domain, rng = KINDS[kind](), np.random.default_rng(fem.COMM.rank)
    net = dm.convert(jumping(domain))
    on_faces = fem.from_all_ranks(sample(domain, jumping(domain))[0])
    x = np.pad(np.vstack([rng.uniform(0, 1.4, (5000, 2)), on_faces]), ((0, 0), (0, 1)))
    x[::50, 2], x[7] = 1e-3, np.nan
    for options in ({}, {"outside": 1j}, {"outside": "nearest"}, {"within": 0.01}):
        probe = net.probe(x, **options)
        np.testing.assert_allclose(net(x, **options), probe(), rtol=0, atol=1e-13)
        np.testing.assert_allclose(net.gradient(x, **options), probe.gradient(), rtol=0, atol=1e-12)
    with pytest.raises(dm.Error, match=f"of {len(x)} points are outside"):
        net(x, "raise")
