"""The code in the README and the docs."""

import re

from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXPORTS = ROOT / "docs" / "exports.md"


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def needs_frameworks(page, block):
    """No environment has both PyTorch and DOLFINx, so the page on exports is run in two halves."""
    return page == EXPORTS and "mpi4py" not in block
