import io
from typing import NamedTuple

import numpy as np
import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.cli.main import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def header(self):
        return self.out.partition("\n")[0]

    @property
    def table(self):
        assert self.status == 0, self.err
        return np.loadtxt(io.StringIO(self.out), delimiter=",", skiprows=1, ndmin=2)

    def refused(self, *words, status=1):
        assert (self.status, self.out) == (status, "")
        assert self.err.startswith("dolfinx-mlp: error: ") and self.err.count("\n") == 1
        assert "PYTHONDEVMODE" not in self.err
        for word in words:
            assert word in self.err


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin=b""):
        data = stdin.encode() if isinstance(stdin, str) else stdin
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
        return Result(main(list(map(str, arguments))), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Saves a function of degree 2 on the unit cube, and returns its folder."""

    def saved(dim, function, **options):
        path = tmp_path_factory.mktemp("network") / "u.mlp"
        dm.from_arrays(*dm.kuhn_mesh(dim, 2), function, 2, **options).save(path)
        return path

    return saved


@pytest.fixture(scope="session")
def square(saved):
    """u = x·y + 2x."""
    return saved(2, lambda x: x[:, 0] * x[:, 1] + 2 * x[:, 0])
