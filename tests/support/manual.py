"""The code in the README and the docs."""

import re
import shutil

from tests.support.processes import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
# They need PyTorch, and so run in the environment without DOLFINx.
EXPORTS = [ROOT / "docs" / "exports.md", ROOT / "docs" / "nodes.md"]


def script_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


def commands_of(page):
    return re.findall(r"^(dolfinx-mlp .*?)(?: +#.*)?$", page.read_text(), re.M)


def prepare_folder(folder):
    """The pages say to start in the clone's root, for the sake of the run in demos/data."""
    shutil.copytree(ROOT / "demos" / "data", folder / "demos" / "data")
