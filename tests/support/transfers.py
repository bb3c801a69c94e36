"""What the tests of interpolations and of projections share."""

import dolfinx
import numpy as np
import pytest

import dolfinx_mlp as dm
from tests.support import fem


def stirred(x):
    """It moves the cube's inner points, and slides those on its faces."""
    return x + 0.06 * np.sin(2 * np.pi * x) * np.cos(3 * np.roll(x, 1, axis=1) + 1)


def bowed(x):
    """A quadratic map, so that all meshes of second order have one curved domain."""
    return x + 0.3 * np.roll(x, 1, axis=1) ** 2


def space_on(domain, family, degree, shape=None):
    return dolfinx.fem.functionspace(domain, (family, degree, shape) if shape else (family, degree))


def polynomial(shape, dim, seed=0, degree=2):
    """A function for DOLFINx's `interpolate`. Its tensors are symmetric."""
    factors = np.random.default_rng(seed).uniform(-1, 1, (*shape, dim + 1))
    if len(shape) == 2:
        factors = factors + factors.swapaxes(0, 1)
    factors = factors.reshape(-1, dim + 1)
    return lambda x: (factors[:, :1] + factors[:, 1:] @ x[:dim]) ** degree


def gap(found, wanted):
    """The largest difference of two functions' DOFs, ghosts included, over the largest DOF."""
    sizes = [np.abs(found.x.array - wanted.x.array), np.abs(wanted.x.array)]
    own = np.nan_to_num([size.max(initial=0) for size in sizes], nan=np.inf)
    difference, largest = fem.from_all_ranks(own[None]).max(axis=0)
    return difference / largest


def integrals(u):
    net = dm.convert(u)
    points, weights = net.quadrature(2 * net.degree + 2)
    values = net(points).reshape(len(points), int(np.prod(net.value_shape)))
    return u.function_space.mesh.comm.allreduce(weights @ values)


def _dot(left, right):
    owned = left.x.index_map.size_local * left.x.block_size
    return left.function_space.mesh.comm.allreduce(left.x.array[:owned] @ right.x.array[:owned])


def check_transposed(transfer, u):
    """The product with any v is the same on both sides of the map."""
    moved = transfer(u)
    v = fem.random_function(moved.function_space.mesh, moved.ufl_element(), seed=5)
    back = transfer.transpose(v)
    pairs = [(back[name], u[name]) for name in u] if isinstance(u, dict) else [(back, u)]
    found = 0
    for left, right in pairs:
        found += _dot(left, right.collapse() if len(right.function_space.component()) else right)
    wanted = _dot(v, moved)
    if v.function_space.mesh.comm.size < left.function_space.mesh.comm.size:
        wanted = fem.COMM.allreduce(wanted)
    assert abs(found - wanted) == pytest.approx(0, abs=1e-12 * _dot(moved, moved) ** 0.5)
