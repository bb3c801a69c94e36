"""Forms of both signs whose powers need small coefficients, even at a high degree.

Rounding in a neuron reaches the output multiplied by its coefficient, and most at the vertices,
where the powers are largest. The forms are picked from a fixed pool to keep that product small.
Every choice is discrete and far from a tie, so it does not depend on the linear algebra library.
"""

import numpy as np
from scipy.linalg import qr

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.shapes.simplex import simplex

# Forms take their values on this grid, so that their powers have exact integer numerators.
GRID = 2**12
# With forms this large, a form plus a gate stays below 2, where float64 rounds half as much.
LARGEST = 7 / 8
POOL_SIZE = 4000
LEAST_GAIN = 0.005
# Exchanges cost M² each, and past this the layers lose their digits whatever the forms.
MAX_EXCHANGE_SIZE = 300


def signed_forms(dim: int, degree: int) -> Array:
    """The numerators `(M, dim + 1)` of the forms' vertex values."""
    nodes = simplex(dim).exponents(degree) / degree
    pool = random_forms(len(nodes), np.eye(dim + 1))
    roundings = np.linalg.norm((pool / GRID) ** (degree - 1), axis=1)
    return pool[pick_columns((nodes @ pool.T / GRID) ** degree / roundings)].astype(np.int64)


def random_forms(needed: int, vertices: Array) -> Array:
    """A pool of numerators `(n, w)` whose largest value at the `vertices` `(V, w)` is LARGEST."""
    # The legacy generator's stream is frozen, so every NumPy offers the same candidates.
    pool = np.random.RandomState(0).uniform(-1, 1, (max(POOL_SIZE, 3 * needed), vertices.shape[1]))
    pool = np.round(GRID * LARGEST * pool / np.abs(pool @ vertices.T).max(axis=1, keepdims=True))
    return np.unique(pool * np.where(pool[:, :1] < 0, -1, 1), axis=0)


def pick_columns(powers: Array) -> Array:
    """The columns `(M,)` of `powers` `(M, n)` whose inverse is about the smallest."""
    # Mirror images among the candidates would tie; a slight, fixed weighting parts them.
    powers = powers * np.linspace(1, 1.001, powers.shape[1])
    _, pivots = qr(np.linalg.qr(powers.T)[0].T, mode="r", pivoting=True)
    chosen = pivots[: len(powers)]
    if len(powers) <= MAX_EXCHANGE_SIZE:
        _exchange(powers, chosen)
    return chosen


def _exchange(columns: Array, chosen: Array) -> None:
    """Fedorov's exchange: swap chosen columns while that shrinks the norm of their inverse."""
    for _ in range(3):
        inverse = np.linalg.inv(columns[:, chosen])
        expansions = inverse @ columns
        gram = inverse @ inverse.T
        for j in range(len(chosen)):
            pivots = expansions[j]
            lengths = np.einsum("iq,iq->q", expansions, expansions)
            with np.errstate(all="ignore"):
                change = (gram[j, j] * (lengths + 1) / pivots - 2 * gram[j] @ expansions) / pivots
            best = int(np.where(np.abs(pivots) > 0.1, change, np.inf).argmin())
            if change[best] < -LEAST_GAIN * gram[j, j]:
                step = expansions[:, best] / pivots[best]
                step[j] -= 1 / pivots[best]
                expansions -= np.outer(step, pivots)
                gram -= np.outer(step, gram[j])
                gram -= np.outer(gram[:, j], step)
                chosen[j] = best
