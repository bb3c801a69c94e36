"""What is drawn is read back from the axes, and compared with a formula."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dolfinx_mlp as dm
from tests.support.meshes import side_by_side, without


@pytest.fixture
def ax():
    return Figure().subplots()


def pixels(ax):
    """The two coordinates and the value of each pixel of the image."""
    (image,) = ax.images
    values, (left, right, bottom, top) = image.get_array().filled(np.nan), image.get_extent()
    assert image.origin == "lower"
    rows, columns = np.indices(values.shape) + 0.5
    x = left + (right - left) * columns / values.shape[1]
    return x, bottom + (top - bottom) * rows / values.shape[0], values


def test_a_curve_breaks_at_jumps_and_gaps_alone(ax):
    points, cells = np.arange(6.0)[:, None], np.array([[4, 5], [1, 0], [1, 2], [2, 3]])
    values = (points[cells, 0] @ dm.lattice(1, 2).T) ** 2 + [[0], [0], [0], [10]]
    assert dm.from_arrays(points, cells, values, 2).plot(ax, color="red") is ax
    (line,) = ax.lines
    pieces = np.split(line.get_xydata(), np.flatnonzero(np.isnan(line.get_ydata())))
    for piece, ends, jump in zip(pieces, [(0, 2), (2, 3), (4, 5)], [0, 10, 0], strict=True):
        x, y = piece[~np.isnan(piece[:, 1])].T
        assert (x[0], x[-1]) == ends and len(x) > 20
        assert_allclose(y, x**2 + jump, atol=1e-12)
    assert line.get_color() == "red"


def test_a_hole_is_blank(ax):
    mesh = without(dm.kuhn_mesh(2, 4), lambda x: (np.floor(4 * x) == [1, 2]).all(axis=1))
    dm.from_arrays(*mesh, lambda x: 1j * x[:, 0] ** 2 - 1j * x[:, 1], 2).plot(ax, part="imag")
    x, y, values = pixels(ax)
    hole = (np.floor(4 * x) == 1) & (np.floor(4 * y) == 2)
    assert_allclose(values, np.where(hole, np.nan, x**2 - y), atol=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("construction", ["averaged", "zero-skeleton"])
def test_jumps_are_sharp_and_the_skeleton_does_not_show(ax, dim, construction):
    points, cells = dm.kuhn_mesh(dim, 2)
    steps = 1.0 + (np.diff(points[cells].mean(axis=1))[:, :1] > 0)
    dm.from_arrays(points, cells, steps, 0, construction=construction).plot(ax)
    assert set(pixels(ax)[2].round(12).ravel()) == {1, 2}
    assert ax.images[0].get_interpolation() == "nearest"


@pytest.mark.parametrize(
    ("options", "label", "expected"),
    [
        ({}, "|u|", lambda x, y: np.sqrt(30 * (x**2 + y**2))),
        ({"part": "real"}, "|Re u|", lambda x, y: np.sqrt(30) * x),
        ({"component": (0, 1)}, "|u[0, 1]|", lambda x, y: 2 * np.hypot(x, y)),
        ({"component": (1, 0), "part": "imag"}, "Im u[1, 0]", lambda x, y: -3 * y),
    ],
)
def test_components(ax, options, label, expected):
    def tensor(x):
        return np.multiply.outer(x @ [1, 1j], [[1, 2], [-3, 4]])

    dm.from_arrays(*dm.kuhn_mesh(2, 1), tensor, 1).plot(ax, **options)
    x, y, values = pixels(ax)
    assert_allclose(values, expected(x, y), atol=1e-5)
    assert ax.images[0].colorbar.ax.get_ylabel() == label


@pytest.mark.parametrize(
    ("at", "labels", "expected"),
    [
        (None, "x y z = 1.5", lambda x, y: x + 2 * y + 6),
        ({"x": 1}, "y z x = 1", lambda y, z: 1 + 2 * y + 4 * z),
    ],
)
def test_slices(ax, at, labels, expected):
    points, cells = dm.kuhn_mesh(3, 2)
    net = dm.from_arrays(points * [1, 2, 3], cells, lambda x: x @ [1, 2, 4], 1)
    net.plot(ax, at=at, colorbar=False)
    first, second, values = pixels(ax)
    assert_allclose(values, expected(first, second), atol=1e-5)
    assert f"{ax.get_xlabel()} {ax.get_ylabel()} {ax.get_title()}" == labels
    assert ax.figure.axes == [ax]


def test_the_default_slice_finds_one_of_two_parts(ax):
    points, cells = dm.kuhn_mesh(3, 1)
    mesh = side_by_side((points, cells), (points + 3, cells))
    dm.from_arrays(*mesh, lambda x: 0 * x[:, 0] + 0.3, 1).plot(ax)
    assert_allclose(pixels(ax)[2], 0.3)
    low, high = ax.images[0].get_clim()
    assert high - low > 1e-3


def test_zooming_samples_afresh(ax):
    dm.from_arrays(*dm.kuhn_mesh(2, 1), lambda x: x @ [1, 2], 1).plot(ax)
    ax.set(xlim=(-0.001, 0.001), ylim=(0.501, 0.5))
    x, y, values = pixels(ax)
    assert list(ax.images[0].get_extent()) == [0, 0.001, 0.5, 0.501]
    assert (ax.get_xlim(), ax.get_ylim()) == ((-0.001, 0.001), (0.501, 0.5))
    assert_allclose(values, x + 2 * y, atol=1e-8)


def test_axes_are_made_if_none_are_given():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = dm.from_arrays(*dm.kuhn_mesh(1, 1), lambda x: x, 1).plot()
    assert ax is pyplot.gca() and len(ax.lines) == 1
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"component": 3}, "no component"),
        ({"component": (0, 0)}, "no component"),
        ({"part": "phase"}, "part must be"),
        ({"at": {"z": 2}}, "misses the mesh, which has z from 0 to 1"),
        ({"at": {"t": 0}}, "1 of x, y, z"),
    ],
)
def test_refusals(ax, options, words):
    with pytest.raises(dm.Error, match=words):
        dm.from_arrays(*dm.kuhn_mesh(3, 1), lambda x: x, 1).plot(ax, **options)


def test_a_shell_and_a_truss_are_drawn_where_they_lie():
    points, cells = dm.kuhn_mesh(2, 3)
    raised = np.column_stack([points, points[:, 0] ** 2])
    shell = dm.from_arrays(raised, cells, lambda x: x[:, 2], 1)
    ax = shell.plot(Figure().add_subplot(projection="3d"))
    colours = ax.collections[0].get_array()
    assert 0 < colours.min() < 0.01 and 0.98 < colours.max() < 1
    with pytest.raises(dm.Error, match="3d"):
        shell.plot(Figure().add_subplot())
    truss = dm.from_arrays(points, cells[:, :2], lambda x: x[:, 0], 1)
    (lines,) = truss.plot(Figure().add_subplot(), colorbar=False).collections
    assert np.allclose(lines.get_array(), np.mean(lines.get_segments(), axis=1)[:, 0])
