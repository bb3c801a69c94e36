import errno
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.sparse import csr_array

from tests.support.witness import run_layers, run_mlp


def test_matrices_multiply_out_to_the_function(run, saved, rng):
    assert run("export", saved(2, lambda x: x**2), "u.npz") == (0, "", "")
    with np.load("u.npz") as file:
        layers = SimpleNamespace(**file)
        for name in ("W20", "W21"):
            parts = tuple(file[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
            setattr(layers, name, csr_array(parts, shape=tuple(file[f"{name}_shape"])))
    x = rng.random((30, 2))
    assert np.abs(run_layers(layers, x) - x**2).max() < 1e-12
    assert (layers.value_shape.tolist(), layers.construction) == ([2], "auto")
    assert os.listdir() == ["u.npz"]


def test_a_small_perceptron_comes_with_its_error(run, square, rng):
    result = run("export", square, "u.npz", "--compress", "1e-6")
    assert result.status == 0 and "2 and 6 neurons" in result.err
    with np.load("u.npz") as file:
        mlp = SimpleNamespace(**file)
    mlp.W2 = csr_array((mlp.W2_data, mlp.W2_indices, mlp.W2_indptr), shape=tuple(mlp.W2_shape))
    x = rng.random((30, 2))
    assert np.abs(run_mlp(mlp, x)[:, 0] - x[:, 0] * (x[:, 1] + 2)).max() <= 3 * mlp.error <= 3e-6


def test_a_full_disk_leaves_the_earlier_file(run, square, monkeypatch):
    def savez(stream, **_):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", savez)
    Path("u.npz").write_text("earlier")
    run("export", square, "u.npz").refused("u.npz", "No space")
    assert os.listdir() == ["u.npz"] and Path("u.npz").read_text() == "earlier"


def test_options_reach_the_picture(run, saved):
    network = saved(3, lambda x: 1j * x)
    assert run("plot", network, "u.svg", "--component=2", "--part=imag", "--at=y=0.25").status == 0
    assert "y = 0.25" in Path("u.svg").read_text() and "Im u[2]" in Path("u.svg").read_text()


def test_a_png_is_in_colour(run, square):
    assert run("plot", square, "u.png") == (0, "", "")
    assert (np.ptp(imread("u.png")[..., :3], axis=2) > 0.1).mean() > 0.4


@pytest.mark.parametrize(
    ("command", "arguments", "word"),
    [
        ("export", ["u.pt"], ".onnx or .npz"),
        ("export", ["u.npz", "--dtype=float32"], "float64"),
        ("export", ["absent/u.npz"], "absent/u.npz"),
        ("export", ["u.vtu", "--compress=0.1"], ".onnx or .npz"),
        ("export", ["u.npz", "--compress", "-1e-3"], "positive"),
        ("plot", ["u"], ".png"),
        ("plot", ["u.png", "--component=1"], "no component"),
        ("plot", ["u.png", "--at=z=1"], "no coordinate"),
    ],
)
def test_refusals_leave_nothing(run, square, command, arguments, word):
    run(command, square, *arguments).refused(word)
    assert not os.listdir()
