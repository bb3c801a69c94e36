"""The errors of gates that are continuous, integrated over the band around the skeleton."""

import numpy as np

import dolfinx_mlp as dm
from tests.support.witness import ramp, run_mlp

# Four right triangles around the origin, and a function that is one polynomial on them all.
POINTS = np.array([[0.0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
CELLS = np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]])


def exact(x):
    return 2 + x[:, 0] - 3 * x[:, 1] + x[:, 0] * x[:, 1]


def norms(function, thickness, p):
    """The L^p norms of the error and of its gradient, on a square around the origin."""
    fine = thickness * np.linspace(0, 1.5, 121)
    half = np.concatenate([fine, np.linspace(2 * thickness, 0.4, 20)])
    ticks = np.concatenate([-half[:0:-1], half])
    x = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=2).reshape(-1, 2)
    errors, steps = (function(x) - exact(x)).reshape(len(ticks), -1), np.diff(ticks)
    middles = (errors[1:, 1:] + errors[:-1, :-1] + errors[1:, :-1] + errors[:-1, 1:]) / 4
    slopes = np.hypot(
        (np.diff(errors, axis=0) / steps[:, None])[:, 1:], (np.diff(errors) / steps)[1:]
    )
    return [(np.outer(steps, steps) * np.abs(e) ** p).sum() ** (1 / p) for e in (middles, slopes)]


def relu_network(thickness):
    mlp = dm.from_arrays(POINTS, CELLS, exact, 2).relu(thickness)
    return lambda x: run_mlp(mlp, x, ramp)[:, 0]


def blended(thickness):
    """Ramps that sum to one across each facet, multiplied, around a vertex of three cells."""
    angles = 2 * np.pi * np.arange(3) / 3
    normals = np.column_stack([-np.sin(angles), np.cos(angles)])

    def function(x):
        ramps = (x @ normals.T / thickness + 0.5).clip(0, 1)
        return exact(x) * (ramps * (1 - np.roll(ramps, -1, axis=1))).sum(axis=1)

    return function


def rates(make, p):
    """The powers of the thickness in the two norms."""
    coarse, fine = (np.array(norms(make(thickness), thickness, p)) for thickness in (1e-3, 1e-5))
    return np.log10(coarse / fine) / 2
