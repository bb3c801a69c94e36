"""Newton's method, run here on a cell's own formula, needs no more steps than were proved."""

import numpy as np
import pytest

from dolfinx_mlp.export.search.newton_pieces import newton_pieces
from dolfinx_mlp.mesh.maps import Maps
from dolfinx_mlp.shapes.simplex import simplex
from dolfinx_mlp.tolerances import FIXED_NEWTON_MARGIN, PROVED_RESIDUAL


def position(at, bend):
    """Each coordinate is bent by its own square, and by the product of all."""
    return at + bend * (at**2 + at.prod(axis=-1, keepdims=True) / 2)


def jacobian(at, bend):
    dim = at.shape[-1]
    of_product = at[..., ::-1] if dim == 2 else np.ones_like(at)
    return np.eye(dim) * (1 + 2 * bend * at[..., None]) + bend / 2 * of_product[..., None, :]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("bend", [0.01, 0.1, -0.1])
def test_the_bound_is_above_the_error_of_each_step(dim, bend):
    shape = simplex(dim)
    nodes = position(shape.coordinates(shape.lattice(2)), bend)
    # The zones are close enough that some ask for just what each step is proved to give.
    zones = np.geomspace(1e-13, 1, 100)
    pieces = newton_pieces(Maps(shape, 2, np.tile(nodes, (len(zones), 1, 1))), zones)
    assert np.array_equal(pieces.cells, np.arange(len(zones))), "no cell should need halving"
    assert {1, 2} <= set(pieces.steps)

    targets = position(shape.coordinates(shape.lattice(12)), bend)
    at = np.full(targets.shape, 1 / (dim + 1))
    for count in range(1, pieces.steps.max() + 1):
        residuals = targets - position(at, bend)
        at += np.linalg.solve(jacobian(at, bend), residuals[..., None])[..., 0]
        at = at.clip(-FIXED_NEWTON_MARGIN, 1 + FIXED_NEWTON_MARGIN)
        error = np.abs(targets - position(at, bend)).max()
        assert (error <= PROVED_RESIDUAL * zones[pieces.steps <= count]).all()
