"""A series whose space changes between two snapshots."""

import basix
import dolfinx
import numpy as np
import pytest
from basix.ufl import element

import dolfinx_mlp as dm
from tests.support.cells import grid
from tests.support.fem import COMM

X = np.array([[0.1, 0.2], [0.7, 0.4], [0.35, 0.9]])


def interpolant(domain, space, formula):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, space))
    u.interpolate(formula)
    return u


@pytest.mark.parametrize("degrees", [(1, 2), (2, 1)])
def test_between_two_degrees_each_snapshot_has_its_share(common_folder, degrees):
    domain = grid("triangle", 2, lambda x: x)
    for time, degree in enumerate(degrees):
        two = interpolant(domain, ("P", degree), lambda x: 2 + 0 * x[0])
        # Only an expression may change its degree within a series, and only with new_mesh.
        dm.convert(two + (time - 2)).save(common_folder, time=time, new_mesh=True)
    assert np.allclose(dm.load(common_folder, COMM).at(0.25)(X), 0.25, rtol=0, atol=1e-13)


def test_two_variants_of_one_element_keep_their_own_meaning(common_folder):
    def cubic(x):
        return x[0] ** 3 + x[0] * x[1] ** 2

    domain = grid("triangle", 2, lambda x: x)
    variants = ["gll_warped", "chebyshev_centroid", "equispaced"]
    for time, variant in enumerate(variants):
        space = element("DG", "triangle", 3, basix.LagrangeVariant[variant])
        dm.convert(interpolant(domain, space, cubic)).save(common_folder, time=time)
    series = dm.load(common_folder, COMM)
    for time in range(len(variants)):
        assert np.allclose(series.at(time)(X), cubic(X.T), rtol=0, atol=1e-12)
