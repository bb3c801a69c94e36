import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator

import dolfinx_mlp as dm
from dolfinx_mlp.export.onnx import model as onnx_model
from tests.export.catalogue import load_case
from tests.export.frameworks import both_forms, in_onnx, open_session
from tests.support.witness import relative_error


@both_forms
def test_the_model_is_standard(routed, tmp_path):
    case = load_case("cube-Nedelec")
    case.net.to_onnx(str(tmp_path / "u.onnx"), routed)
    assert [path.name for path in tmp_path.iterdir()] == ["u.onnx"]
    model, session = onnx.load(tmp_path / "u.onnx"), open_session(tmp_path / "u.onnx")
    assert [opset.domain for opset in model.opset_import] == [""]
    ends = [(end.name, end.shape) for end in session.get_inputs() + session.get_outputs()]
    assert ends == [("x", ["n", 3]), ("u", ["n", 3])]
    (found,) = ReferenceEvaluator(model).run(None, {"x": case.x})
    assert relative_error(found, case.net(case.x)) < 1e-10


@both_forms
def test_a_large_model_has_external_data(routed, tmp_path, monkeypatch):
    monkeypatch.setattr(onnx_model, "EMBEDDED_BYTES", 10_000)
    case, folder = load_case("tunnel-vector"), tmp_path / "first"
    folder.mkdir()
    sizes = []
    for _ in range(2):
        case.net.to_onnx(folder / "u.onnx", routed)
        sizes.append({path.name: path.stat().st_size for path in folder.iterdir()})
    assert sizes[0] == sizes[1] and set(sizes[0]) == {"u.onnx", "u.onnx.data"}
    session = open_session(folder.rename(tmp_path / "moved") / "u.onnx")
    assert relative_error(session.run(None, {"x": case.x})[0], case.values) < 1e-10


@pytest.mark.parametrize("columns", [2, 4, 9])
def test_other_widths_fail_in_the_runtime(columns):
    with pytest.raises(Exception, match="x_must_have_1_or_3_columns"):
        in_onnx(load_case("interval-P3").net, True)(np.zeros((5, columns)))


def test_refusals_leave_no_file(tmp_path):
    net = load_case("auto").net
    for attempt, words in (
        (lambda: load_case("square-complex").net.to_onnx(tmp_path / "u.onnx"), "ufl.real"),
        (lambda: net.to_onnx(tmp_path / "absent" / "u.onnx"), "no folder"),
        (lambda: net.to_onnx(tmp_path), "is a folder"),
        (lambda: net.to_onnx(None), "must name a file"),
        (lambda: net.to_onnx(tmp_path / "u.onnx", "float32"), "True or False"),
    ):
        with pytest.raises(dm.Error, match=words):
            attempt()
    assert not list(tmp_path.iterdir())
