"""An export to a `.pvd` replaces an earlier one whole, or not at all."""

from pathlib import Path

import numpy as np
import pytest
import pyvista

import dolfinx_mlp as dm
from dolfinx_mlp.export.vtk import files


def save_series(path, value, count):
    net = dm.from_arrays(*dm.kuhn_mesh(2, 1), np.full((2, 1), value), 0)
    for time in range(count):
        net.save(path, time=time)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path("out").rglob("*")}


@pytest.fixture
def earlier(run):
    """What an export of four times has left, beside a file of the user's."""
    save_series("old.mlp", 1.0, 4)
    save_series("new.mlp", 2.0, 3)
    Path("out").mkdir()
    assert run("export", "old.mlp", "out/u.pvd").status == 0
    Path("out/u-vtu/slice.vtu").write_text("mine")
    return contents()


@pytest.mark.parametrize(("owner", "name"), [(files, "write_grid"), (Path, "replace")])
@pytest.mark.parametrize("fault", [OSError("full"), KeyboardInterrupt()])
def test_a_failure_at_any_step_leaves_the_earlier_export(
    run, earlier, monkeypatch, owner, name, fault
):
    original = getattr(owner, name)
    # Three grids are written. Five files then move out, and four move in.
    for failing in range(3 if name == "write_grid" else 9):
        calls = iter(range(100))

        def flaky(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                raise fault
            return original(*arguments)

        monkeypatch.setattr(owner, name, flaky)
        assert run("export", "new.mlp", "out/u.pvd").status != 0
        assert contents() == earlier


def test_a_shorter_export_leaves_none_of_the_earlier_times(run, earlier):
    assert run("export", "new.mlp", "out/u.pvd").status == 0
    assert set(contents()) == set(earlier) - {Path("out/u-vtu/000003.vtu")}
    reader = pyvista.get_reader("out/u.pvd")
    assert reader.time_values == [0, 1, 2]
    for time in reader.time_values:
        reader.set_active_time_value(time)
        assert np.allclose(reader.read()[0].point_data["u"], 2)
