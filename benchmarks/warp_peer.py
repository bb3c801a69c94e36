"""NVIDIA Warp's own search and P2 values, on the CPU. It works in float32."""

from collections.abc import Callable

import numpy as np
import warp as wp
import warp.fem as fem

wp.config.log_level = wp.LOG_ERROR


@fem.integrand
def position(s: fem.Sample, domain: fem.Domain):
    return domain(s)[0]


@fem.integrand
def in_plane(s: fem.Sample, domain: fem.Domain, u: fem.Field, x: wp.array(dtype=wp.vec2)):
    return u(fem.lookup(domain, x[s.qp_index]))


@fem.integrand
def in_space(s: fem.Sample, domain: fem.Domain, u: fem.Field, x: wp.array(dtype=wp.vec3)):
    return u(fem.lookup(domain, x[s.qp_index]))


def lookup(mesh: tuple[np.ndarray, np.ndarray], x: np.ndarray) -> Callable[[], None]:
    """A call that evaluates the first coordinate, as a P2 field, at `x`. It has been checked."""
    wp.set_device("cpu")
    points, cells = mesh
    is_plane = points.shape[1] == 2
    vector = wp.vec2 if is_plane else wp.vec3
    kind = fem.Trimesh2D if is_plane else fem.Tetmesh
    geometry = kind(wp.array(cells, dtype=int), wp.array(points, dtype=vector), build_bvh=True)
    u = fem.make_polynomial_space(geometry, degree=2).make_field()
    fem.interpolate(position, dest=u)
    values = wp.zeros(len(x))
    arguments = {"fields": {"u": u}, "values": {"x": wp.array(x, dtype=vector)}}

    def call() -> None:
        integrand = in_plane if is_plane else in_space
        fem.interpolate(integrand, dest=values, at=fem.Cells(geometry), dim=len(x), **arguments)

    call()
    assert np.median(np.abs(values.numpy() - x[:, 0])) < 1e-4 * np.abs(points).max()
    return call
