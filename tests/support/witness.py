"""The network multiplied out from its weights, by code that knows nothing of meshes."""

import numpy as np


def step(t):
    return (t > 0).astype(float)


def ramp(t):
    return np.maximum(t, 0)


def second_layer(weights, f):
    f = f + weights.b2[:, None]
    firing = f > 0
    powers = np.zeros_like(f)
    powers[firing] = f[firing] ** weights.degree
    return (weights.W3 @ powers).T


def in_chunks(apply, weights, x):
    size = max(4, 2**19 // max(len(weights.b2), len(weights.b1), 1))
    chunks = [x[start : start + size] for start in range(0, max(len(x), 1), size)]
    return np.concatenate([apply(weights.W1 @ chunk.T + weights.b1[:, None]) for chunk in chunks])


def run_layers(layers, x):
    """All outputs `(n, rows of W3)` of the two-channel form."""
    return in_chunks(
        lambda t: second_layer(layers, layers.W20 @ step(t) + layers.W21 @ ramp(t)), layers, x
    )


def run_mlp(mlp, x, activation=lambda t: step(t) + ramp(t)):
    return in_chunks(lambda t: second_layer(mlp, mlp.W2 @ activation(t)), mlp, x)


def as_values(net, outputs):
    if net.construction == "averaged":
        outputs = outputs[:, :-1] / np.where(outputs[:, -1:] == 0, 1, outputs[:, -1:])
    return outputs.reshape(len(outputs), *net.value_shape)


def multiplied_out(net, x):
    """The values `(n, *value_shape)` of `net.layers()`."""
    return as_values(net, run_layers(net.layers(), np.asarray(x, float)[:, : net.dim]))


def relative_error(found, expected):
    assert found.shape == expected.shape
    return np.abs(found - expected).max(initial=0) / (np.abs(expected).max(initial=0) or 1)


def assert_exact(net, x, expected, tolerance=1e-12):
    """Both evaluators give `expected`. A NaN fails."""
    assert relative_error(net(x), expected) <= tolerance
    assert relative_error(multiplied_out(net, x), expected) <= tolerance


def same_hidden_layers(one, other):
    return all(
        abs(getattr(one, name) - getattr(other, name)).max() == 0
        for name in ("W1", "b1", "W20", "W21", "b2")
    )


def on_the_planes(mlp, x):
    """The first of `x`, each moved onto a plane along an axis that the first layer has."""
    rows = np.arange(min(len(x), 2000))
    neurons = rows % len(mlp.b1)
    axes = np.abs(mlp.W1[neurons]).argmax(axis=1)
    moved = x[rows].copy()
    moved[rows, axes] = -mlp.b1[neurons] / mlp.W1[neurons, axes]
    return moved
