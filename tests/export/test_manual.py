"""The code on the manual's pages about exports."""

from tests.support.manual import EXPORTS, prepare_folder, script_of
from tests.support.processes import run_python


def test_the_pages_code_runs(tmp_path):
    prepare_folder(tmp_path)
    run_python("-c", "\n".join(map(script_of, EXPORTS)), cwd=tmp_path)
    assert (tmp_path / "u.onnx").exists()
