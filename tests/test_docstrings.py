"""Each public call describes its arguments, and its example runs."""

import doctest
import inspect
import re

from mpi4py import MPI

import dolfinx
import pytest

import dolfinx_mlp as dm
from tests.support.processes import ROOT


def public_calls():
    for name in dm.__all__:
        member = getattr(dm, name)
        if not inspect.isclass(member):
            yield member
            continue
        for own, method in inspect.getmembers(member, inspect.isfunction):
            if not own.startswith("_") or own in ("__call__", "__getitem__"):
                yield method


CALLS = {call.__qualname__: call for call in public_calls()}


@pytest.mark.parametrize("name", CALLS)
def test_arguments_result_and_errors_are_described(name):
    text, signature = inspect.getdoc(CALLS[name]), inspect.signature(CALLS[name])
    arguments = [argument for argument in signature.parameters if argument != "self"]
    section = text.partition("Args:\n")[2].partition("\n\n")[0]
    assert re.findall(r"^    \**(\w+):", section, re.MULTILINE) == arguments
    if arguments:
        assert "Raises:" in text
        assert ("Returns:" in text) == (signature.return_annotation not in (None, "None"))


@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if ">>>" in call.__doc__])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"dm": dm, "dolfinx": dolfinx, "MPI": MPI}
    example = doctest.DocTestParser().get_doctest(CALLS[name].__doc__, scope, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_and_the_citation_are_up_to_date():
    listed = re.findall(r"^::: dolfinx_mlp\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(dm.__all__)
    assert f"\nversion: {dm.__version__}\n" in (ROOT / "CITATION.cff").read_text()
