"""The order in which the Makefile's script looks for a DOLFINx. Nothing is downloaded."""

import sys

import pytest

from scripts import environment


@pytest.fixture
def attempts(monkeypatch):
    """What the script would install, on a machine with no DOLFINx and no conda."""
    made = []
    monkeypatch.delenv("DOLFINX_FROM", raising=False)
    monkeypatch.setattr(environment, "pythons", lambda oldest: [])
    monkeypatch.setattr(environment, "find_conda", lambda: None)
    for name in ("on_top_of", "from_conda", "from_pypi"):
        monkeypatch.setattr(environment, name, lambda *a, name=name: not made.append((name, a[-1])))
    return made


def test_own_then_conda_then_the_pinned_wheel(attempts, monkeypatch, tmp_path, capsys):
    assert not environment.main("dolfinx", tmp_path / "env", ".")
    assert "not the FEniCS project's, and runs only on x86-64 Linux" in capsys.readouterr().out
    monkeypatch.setattr(environment, "find_conda", lambda: "micromamba")
    assert not environment.main("dolfinx", tmp_path / "env", ".")
    monkeypatch.setattr(environment, "pythons", lambda oldest: [sys.executable])
    assert not environment.main("dolfinx", tmp_path / "env", ".")
    assert attempts == [
        ("from_pypi", (".", "dolfinx-solver-real==0.11.0.post0")),
        ("from_conda", (".",)),
        ("on_top_of", (".",)),
    ]


def test_the_wheel_does_not_stand_in_for_conda(attempts, monkeypatch, tmp_path):
    monkeypatch.setenv("DOLFINX_FROM", "conda")
    assert "install micromamba" in environment.main("complex", tmp_path / "env")
    monkeypatch.delenv("DOLFINX_FROM")
    monkeypatch.setattr(environment, "find_conda", lambda: "micromamba")
    monkeypatch.setattr(environment, "from_conda", lambda *_: False)
    assert "DOLFINX_FROM=wheel" in environment.main("dolfinx", tmp_path / "env")
    assert not attempts
