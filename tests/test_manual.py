"""The manual's code runs, and its links lead somewhere."""

import re

from mpi4py import MPI  # noqa: F401

import dolfinx
import pytest

from tests.support.manual import EXPORTS, PAGES, commands_of, prepare_folder, script_of
from tests.support.processes import ROOT, run_python

SCRIPTS = {page.name: script_of(page) for page in PAGES if page not in EXPORTS}
if dolfinx.__version__.startswith("0.9"):  # as the tutorial says
    SCRIPTS["tutorial.md"] = SCRIPTS["tutorial.md"].replace(', petsc_options_prefix="u_"', "")


CASES = [(name, None) for name, script in SCRIPTS.items() if script]
CASES += [(name, 2) for name, script in SCRIPTS.items() if "mpi4py" in script]


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("name", "ranks"), CASES)
def test_a_page_s_code_runs(name, ranks, tmp_path):
    prepare_folder(tmp_path)
    (tmp_path / "page.py").write_text(SCRIPTS[name])
    assert "Traceback" not in run_python("page.py", ranks=ranks, cwd=tmp_path).stderr


def test_the_commands_for_paraview_run(tmp_path):
    prepare_folder(tmp_path)
    for command in commands_of(ROOT / "docs" / "paraview.md"):
        run_python("-m", "dolfinx_mlp", *command.split()[1:], cwd=tmp_path)
    assert len(list(tmp_path.glob("plate-vtu/*.vtu"))) == 25 and (tmp_path / "plate.vtu").exists()


def test_the_gallery_has_every_demo():
    pictures = re.findall(r"\(images/(\w+)\.png\)", (ROOT / "docs" / "demos.md").read_text())
    assert sorted(pictures) == sorted(demo.stem for demo in ROOT.glob("demos/demo_*.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.replace(" ", "-")) for h in headings]
