"""The manual's code runs, and its links lead somewhere."""

import re

from mpi4py import MPI  # noqa: F401

import dolfinx
import pytest

from tests.support.manual import EXPORTS, PAGES, script_of
from tests.support.processes import run_python

SCRIPTS = {page.name: script_of(page) for page in PAGES if page != EXPORTS}
if dolfinx.__version__.startswith("0.9"):  # as the tutorial says
    SCRIPTS["tutorial.md"] = SCRIPTS["tutorial.md"].replace(', petsc_options_prefix="u_"', "")


@pytest.mark.parametrize("name", [name for name, script in SCRIPTS.items() if script])
def test_a_page_s_code_runs(name, tmp_path):
    (tmp_path / "page.py").write_text(SCRIPTS[name])
    for ranks in (None, 2) if "mpi4py" in SCRIPTS[name] else (None,):
        assert "Traceback" not in run_python("page.py", ranks=ranks, cwd=tmp_path).stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.replace(" ", "-")) for h in headings]
