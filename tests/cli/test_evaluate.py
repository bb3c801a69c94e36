import io
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_mlp as dm


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_values_keep_every_digit(run, square, rng):
    x = rng.random((50_000, 2))
    np.savetxt("points.csv", x, delimiter=",")
    result = run("eval", square, "points.csv")
    assert result.header == "x,y,u"
    assert result.err == "dolfinx-mlp: 0 of 50000 points are outside the mesh.\n"
    assert_allclose(result.table[:, 2], x[:, 0] * x[:, 1] + 2 * x[:, 0], rtol=0, atol=1e-14)
    assert_array_equal(result.table, np.column_stack([x, dm.load(square)(x)]))


def test_complex_tensors_and_their_output_fed_back(run, saved):
    network = saved(2, lambda x: x[:, :, None] * (x[:, None] + 1j) * [1, 3])
    result = run("eval", network, stdin="0.5 0.25\n2 2\n")
    assert result.header == "x,y," + ",".join(
        f"u_{i}_{j}_{part}" for i in "01" for j in "01" for part in ("re", "im")
    )
    assert_allclose(result.table[0, 2:], [0.25, 0.5, 0.375, 1.5, 0.125, 0.25, 0.1875, 0.75])
    assert np.isnan(result.table[1, 2:]).all()
    assert run("eval", network, "-", stdin=result.out) == result


def test_one_dimension(run, saved):
    network = saved(1, lambda x: x[:, 0] ** 2)
    for data in ["0.5\n1\n", npy([0.5, 1])]:
        assert_allclose(run("eval", network, stdin=data).table, [[0.5, 0.25], [1, 1]])
    assert_allclose(run("eval", network, stdin="y,x\n0,0.5\n").table, [[0.5, 0, 0, 0.25]])


@pytest.mark.parametrize(("outside", "value"), [("nan", np.nan), ("-7", -7), ("nearest", 2.5)])
def test_points_outside_are_counted(run, square, outside, value):
    result = run("eval", square, "--outside", outside, stdin="0.5,0\n3,0.5\nnan,0\n")
    assert_allclose(result.table[:, 2], [1, value, np.nan])
    assert "2 of 3 points are outside" in result.err


def test_points_outside_can_be_refused(run, square):
    assert run("eval", square, "--outside=raise", stdin="0,0\n").status == 0
    run("eval", square, "--outside=raise", stdin="0,0\n3,4\n").refused("point 2", "[3.0, 4.0]")


def test_a_z_beside_a_flat_mesh(run, square):
    text = "x,y,z\n1,1,0\n1,1,5\n"
    result = run("eval", square, stdin=text)
    assert_allclose(result.table[:, 3], [3, np.nan])
    assert "--columns" in result.err
    assert_allclose(run("eval", square, "--columns", "x,y", stdin=text).table[:, 2], [3, 3])


def test_unknown_names_are_reported(run, square):
    assert "Taking 'b, a' of line 1" in run("eval", square, stdin="b,a\n0,1\n").err


def test_table_options(run, square):
    options = ["--separator", "tab", "--decimal", "comma", "--columns", "b,a"]
    assert_allclose(run("eval", square, *options, stdin="a\tb\n0\t0,5\n").table, [[0.5, 0, 1]])
    run("eval", square, "--columns=a,c", stdin="a,b\n0,1\n").refused("'c'")
    run("eval", square, "--columns=1", stdin="0,1\n").refused("takes 2")


def test_no_points(run, square):
    for data in ["x,y\n", npy(np.empty((0, 2)))]:
        assert run("eval", square, stdin=data)[:2] == (0, "x,y,u\n")


def test_arrays(run, square):
    Path("points.npy").write_bytes(npy(np.array([[1, 0], [1, 1]], ">i2", order="F")))
    assert_allclose(run("eval", square, "points.npy").table, [[1, 0, 2], [1, 1, 3]])
    result = run("eval", square, "--columns=4,2", "-", stdin=npy([[9, 0, 9, 1]]))
    assert_allclose(result.table, [[1, 0, 2]])


@pytest.mark.parametrize(
    ("data", "word"),
    [
        (npy(np.array([[0, None]], object)), "plain numbers"),
        (npy(np.zeros((5, 2)))[:-8], "plain numbers"),
        (npy(np.zeros((2, 5))), "transpose"),
        (npy([[1j, 0]]), "real numbers"),
    ],
    ids=["pickle", "cut short", "transposed", "complex"],
)
def test_bad_arrays(run, square, data, word):
    run("eval", square, stdin=data).refused("Standard input", word)


def test_float32_points_are_as_exact_as_their_type(run):
    points, cells = dm.kuhn_mesh(2, 2)
    dm.from_arrays(2.2 * points, cells, lambda x: x[:, 0], 1).save("wide.mlp")
    np.save("x.npy", np.float32([[2.2, 1], [2.21, 1]]))
    np.testing.assert_allclose(run("eval", "wide.mlp", "x.npy").table[:, 2], [2.2, np.nan])
