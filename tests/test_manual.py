"""The manual's code runs, and its links lead somewhere."""

import re

import pytest

from tests.support.manual import PAGES, needs_frameworks, python_blocks
from tests.support.processes import run_python

SCRIPTS = {
    page.name: "\n".join(b for b in python_blocks(page) if not needs_frameworks(page, b))
    for page in PAGES
}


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
