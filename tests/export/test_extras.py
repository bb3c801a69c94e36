import sys

import pytest

import dolfinx_mlp as dm
from tests.export.catalogue import FOLDER, load_case
from tests.support.processes import run_python

FRAMEWORKS = ["torch", "jax", "onnx"]


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_missing_framework_gives_the_install_command(name, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, name, None)
    arguments = [tmp_path / "u.onnx"] * (name == "onnx")
    with pytest.raises(dm.Error, match=rf"pip install .*\[{name}\]"):
        getattr(load_case("auto").net, f"to_{name}")(*arguments)


def test_an_export_imports_its_own_framework_alone(tmp_path):
    program = (
        "import sys, dolfinx_mlp as dm; dm.load(sys.argv[1]).to_onnx(sys.argv[2]);"
        f"print(*[m for m in {[*FRAMEWORKS, 'dolfinx', 'mpi4py']} if m in sys.modules])"
    )
    run = run_python("-c", program, FOLDER / "auto.mlp", tmp_path / "u.onnx")
    assert run.stdout.split() == ["onnx"]
