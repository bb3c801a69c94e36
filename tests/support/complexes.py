"""Lagrange, Nédélec, Raviart-Thomas and DG on a cube, as networks."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dolfinx_mlp as dm
from tests.support.fem import random_function, to_dolfinx
from tests.support.meshes import jiggled, shuffled
from tests.support.witness import relative_error, same_hidden_layers

# About what one more derivative multiplies a function by on the mesh.
SLOPE = 10


def _image(name, u, element):
    """By DOLFINx's discrete operator, or else by the interpolation that defines it."""
    image = random_function(u.function_space.mesh, element)
    space, operator = (
        image.function_space,
        {"gradient": ufl.grad, "curl": ufl.curl, "div": ufl.div}[name],
    )
    if hasattr(dolfinx.fem, f"discrete_{name}"):
        matrix = getattr(dolfinx.fem, f"discrete_{name}")(u.function_space, space)
        if not hasattr(matrix, "to_scipy"):  # 0.9 returns the bare C++ object
            matrix = dolfinx.la.MatrixCSR(matrix)
        image.x.array[:] = matrix.to_scipy() @ u.x.array
    else:
        points = space.element.interpolation_points
        image.interpolate(
            dolfinx.fem.Expression(
                operator(u), points() if callable(points) else points, comm=MPI.COMM_SELF
            )
        )
    return image


def commuting_gaps(degree):
    """For grad, curl and div, the gap between the output weights; then curl grad and div curl."""
    domain = to_dolfinx(shuffled(jiggled(3, 2)), MPI.COMM_SELF)
    elements = [("Lagrange", degree), ("N1curl", degree), ("RT", degree), ("DG", degree - 1)]
    gaps, images = [], []
    for name, source, target in zip(
        ["gradient", "curl", "div"], elements, elements[1:], strict=False
    ):
        u = random_function(domain, source)
        images.append(getattr(dm.convert(u).assemble(), name[:4])())
        ours, theirs = (
            images[-1].layers(),
            dm.convert(_image(name, u, target), degree=degree).assemble().layers(),
        )
        assert same_hidden_layers(ours, theirs)
        gaps.append(relative_error(ours.W3, theirs.W3))
    for once, twice in zip(images, (images[0].curl(), images[1].div()), strict=False):
        gaps.append(np.abs(twice.layers().W3).max() / np.abs(once.layers().W3).max() / SLOPE)
    return gaps


def approximation_rates(family, degree, sides=(4, 8)):
    """The powers of 1 / width in the layers' errors of an interpolant, and of its derivative."""

    def field(x):
        return np.sin(np.array([[1, 2, 0], [0, 1, 2], [2, 0, 1]]) @ x + 0.3)

    x, rows = np.random.default_rng(0).random((8000, 3)), []
    steps = 1e-5 * np.eye(3)[..., None]
    slopes = np.array([field(x.T + h) - field(x.T - h) for h in steps]).T / 2e-5
    spin = slopes.swapaxes(1, 2) - slopes
    name, values, derivatives = {
        "Lagrange": ("grad", field(x.T)[0], slopes[:, 0]),
        "RT": ("div", field(x.T).T, np.trace(slopes, axis1=1, axis2=2)),
        "N1curl": ("curl", field(x.T).T, spin[:, [1, 2, 0], [2, 0, 1]]),
    }[family]
    for n in sides:
        u = random_function(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n), (family, degree))
        u.interpolate(lambda x: field(x)[0] if family == "Lagrange" else field(x))
        net = dm.convert(u).assemble()
        errors = [net.layers()(x) - values, getattr(net, name)().layers()(x) - derivatives]
        rows.append([net.widths[1], *(np.sqrt(np.mean(error**2)) for error in errors)])
    changes = np.log(np.divide(*rows))
    return -changes[1:] / changes[0]
