"""The code on the manual's page about exports."""

from tests.support.manual import EXPORTS, needs_frameworks, python_blocks
from tests.support.processes import run_python


def test_the_page_s_code_runs(tmp_path):
    blocks = [block for block in python_blocks(EXPORTS) if needs_frameworks(EXPORTS, block)]
    run_python("-c", "\n".join(blocks), cwd=tmp_path)
    assert (tmp_path / "u.onnx").exists()
