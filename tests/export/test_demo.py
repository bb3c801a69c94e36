"""The demo that trains in PyTorch, where there is no DOLFINx."""

import re

from tests.support.processes import ROOT, run_python


def test_the_surrogate_learns_the_run(tmp_path):
    printed = run_python(ROOT / "demos" / "demo_surrogate.py", cwd=tmp_path).stdout
    assert float(re.search(r"(\S+) +\(limit", printed)[1]) < 0.05
    assert (tmp_path / "output" / "demo_surrogate.png").stat().st_size > 20_000
