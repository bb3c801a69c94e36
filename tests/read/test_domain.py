"""Quadrature, cell numbers and bounds against DOLFINx, on any number of ranks."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_mlp as dm
from tests.support import fem
from tests.support.cells import AFFINE, EMBEDDED, KINDS, inside, nodes_of, sample
from tests.support.meshes import CONSTRUCTIONS, shuffled, with_holes

MESHES = KINDS | {
    "triangles": lambda: fem.to_dolfinx(shuffled(with_holes(2, 2))),
    "tetrahedra": lambda: fem.to_dolfinx(shuffled(with_holes(3, 1))),
}
STRAIGHT = [*AFFINE, *EMBEDDED, "triangles", "tetrahedra"]


def total(number):
    return fem.COMM.allreduce(number, MPI.SUM)


def integral(form):
    return total(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", MESHES)
def test_a_discontinuous_function_integrates_as_in_dolfinx(kind):
    u = fem.random_function(MESHES[kind](), ("DG", 1))
    net = dm.convert(u)
    degree = 2 * net.degree if kind in STRAIGHT else 12
    points, weights = net.quadrature(degree)
    expected = integral(u**2 * ufl.dx(degree=6 if kind in STRAIGHT else 14))
    is_polynomial = kind in STRAIGHT or net.dim == net.tdim
    assert total(weights @ net(points) ** 2) == pytest.approx(
        expected, 1e-12 if is_polynomial else 1e-6
    )
    assert (weights > 0).all()


FLUXES = {
    "triangles": "RT",
    "tetrahedra": "RT",
    "curved triangles": "RT",
    "curved tetrahedra": "RT",
    "skewed quadrilaterals": "RTCF",
    "warped hexahedra": "NCF",
}


@pytest.mark.parametrize("kind", FLUXES)
def test_the_divergence_theorem(kind, common_folder):
    u = fem.random_function(MESHES[kind](), (FLUXES[kind], 2))
    expected = integral(ufl.div(u) * ufl.dx(degree=6))
    dm.convert({"flux": u}).save(common_folder, time=0)
    net = dm.load(common_folder, fem.COMM)["flux"]
    points, weights, normals = net.quadrature(4, boundary=True)
    assert total(weights @ (net(points) * normals).sum(axis=1)) == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize("kind", ["prisms", "warped prisms", "curved intervals", "wall", "beam"])
def test_the_boundary_gives_the_volume(kind):
    """The divergence of x along the cells is their dimension. The beam's bars are each straight."""
    domain = MESHES[kind]()
    net = dm.convert(ufl.SpatialCoordinate(domain))
    points, weights, normals = net.quadrature(3, boundary=True)
    assert np.allclose(np.linalg.norm(normals, axis=1), 1)
    if kind == "beam":
        assert fem.from_all_ranks(weights).tolist() == pytest.approx([1, 1])
    else:
        found = total(weights @ (points * normals).sum(axis=1))
        assert found == pytest.approx(net.tdim * integral(1 * ufl.dx(domain, degree=6)), 1e-12)


@pytest.mark.parametrize("kind", ["skin", "truss"])
def test_a_closed_mesh_has_no_boundary(kind):
    net = dm.convert(ufl.SpatialCoordinate(MESHES[kind]()))
    rule = net.quadrature(2, boundary=True)
    assert rule.points.shape == rule.normals.shape == (0, net.dim) and not len(rule.weights)
    with pytest.raises(dm.Error, match="no boundary"):
        net.assemble().sample(5, boundary=True)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", ["triangles", "curved triangles", "hexahedra", "shell"])
@pytest.mark.parametrize("construction", ["auto", *CONSTRUCTIONS[3:5], "averaged"])
def test_locate_indexes_the_user_s_cell_data(kind, construction, common_folder):
    domain = MESHES[kind]()
    if construction == "prescribed-skeleton" and kind == "curved triangles":
        construction = "auto"
    u = fem.random_function(domain, ("DG", 0))
    count = len(nodes_of(domain))
    u.x.array[u.function_space.dofmap.list[:count, 0]] = domain.topology.original_cell_index[:count]
    u.x.scatter_forward()
    dm.convert(u, construction=construction).save(common_folder)
    for net in (dm.load(common_folder), dm.load(common_folder, fem.COMM)):
        x, expected = inside(domain, u)
        assert np.array_equal(net.locate(x), expected) and net.locate(x).dtype == np.int64
        assert (net.locate(x + 9) == -1).all() and (net.locate(x + 9, within=30) >= 0).all()
        x, own = sample(domain, u)
        found = net.locate(x)
        assert (found >= 0).all()
        if construction == "auto":
            assert np.array_equal(found, net(x))
        elif construction != "prescribed-skeleton":
            assert (found <= own).all()


@pytest.mark.parametrize(
    "kind", ["tetrahedra", "skewed quadrilaterals", "curved beam", "curved shell"]
)
def test_bounds_hold_the_mesh(kind):
    domain = MESHES[kind]()
    net = dm.convert(ufl.SpatialCoordinate(domain))
    x = np.vstack([net.quadrature(30 // net.tdim).points, domain.geometry.x[:, : net.dim]])
    x = fem.from_all_ranks(x)
    spare = np.array([x.min(axis=0) - net.bounds[0], net.bounds[1] - x.max(axis=0)])
    assert spare.min() >= 0 and spare.max() < (0.1 if "curved" in kind else 1e-15)
