"""The code in the README and the docs."""

import re

from tests.support.processes import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
# It needs PyTorch, and so runs in the environment without DOLFINx.
EXPORTS = ROOT / "docs" / "exports.md"


def script_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))
