"""Calls that a newcomer may try, and what they are told."""

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main


@pytest.fixture(scope="module")
def net():
    return dm.from_arrays(*dm.kuhn_mesh(2, 2), lambda x: x[:, 0] + 10 * x[:, 1], 1)


def test_a_data_frame_s_columns_are_taken_by_name(net):
    frame = pandas.DataFrame({"station": ["a", "b"], "Y [m]": [0.5, 1], "X [m]": [0.25, 0]})
    for values in (net(frame), net.probe(frame)(), net.forward(frame), net.layers()(frame)):
        assert np.allclose(values, [5.25, 10])
    assert np.allclose(net(pandas.DataFrame([[0.25, 0.5]])), 5.25)
    with pytest.raises(dm.Error, match="do not name each"):
        net(pandas.DataFrame({"y": [0.5], "z": [0.5]}))


def test_the_message_names_the_way(net, tmp_path):
    solid = dm.from_arrays(*dm.kuhn_mesh(3, 1), lambda x: x[:, 0], 1)
    for wrong, way in [
        (lambda: net(*np.meshgrid([0, 1], [0, 1])), r"np\.stack"),
        (lambda: solid.plot(Figure().add_subplot(projection="3d")), "to_pyvista"),
        (lambda: net.save(tmp_path / "u.vtu"), "dolfinx-mlp export"),
        (lambda: net.save(tmp_path / "run.pvd", time=0), "dolfinx-mlp export"),
    ]:
        with pytest.raises(dm.Error, match=way):
            wrong()
    assert not list(tmp_path.iterdir())


def test_a_negative_time_on_the_command_line(net, tmp_path):
    net.save(tmp_path, time=-1e-3)
    assert main(["info", str(tmp_path), "--time", "-1e-3"]) == 0
