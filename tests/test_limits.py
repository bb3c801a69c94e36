"""The size check, under mock control groups."""

import os

import pytest

import dolfinx_mlp as dm
from dolfinx_mlp import limits

MACHINE = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
V1, V2 = "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/\n", "0::/job/step\n"


@pytest.fixture
def mock(tmp_path, monkeypatch):
    monkeypatch.delenv(limits.MEMORY_VARIABLE, raising=False)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "memory"),
    [
        ({"own": "0::/", "memory.max": 2000}, 2000),
        ({"own": V2, "job/step/memory.max": 2000, "job/memory.max": 4000}, 2000),
        ({"own": V2, "job/step/memory.max": "max", "job/memory.max": 4000}, 4000),
        ({"own": V2, "job/step/memory.max": "max", "other/memory.max": 2000}, MACHINE),
        ({"own": V2, "job/step/memory.max": 2 * MACHINE}, MACHINE),
        ({"own": V1, "memory/job/step/memory.limit_in_bytes": 2000}, 2000),
        # Docker mounts the container's own group as the root.
        ({"own": V1, "memory/memory.limit_in_bytes": 2000}, 2000),
        ({"own": V1, "memory/job/step/memory.limit_in_bytes": 2**63 - 4096}, MACHINE),
        ({"own": V1, "memory/other/memory.limit_in_bytes": 2000}, MACHINE),
        ({"own": "unknown"}, MACHINE),
        ({}, MACHINE),
    ],
)
def test_half_the_lowest_limit_is_allowed(mock, files, memory):
    mock(files)
    limits.check_memory(memory // 2, "This", "Do less")
    with pytest.raises(MemoryError, match="over the limit"):
        limits.check_memory(memory // 2 + 1, "This", "Do less")


def test_layers_are_refused_in_a_small_container_unless_the_variable_allows(mock, monkeypatch):
    net = dm.from_arrays(*dm.kuhn_mesh(2, 4), lambda x: x[:, 0], 1)
    mock({"own": "0::/", "memory.max": 2000})
    with pytest.raises(dm.Error, match=limits.MEMORY_VARIABLE):
        net.layers()
    monkeypatch.setenv(limits.MEMORY_VARIABLE, "1e9")
    assert len(net.layers().b2) == net.widths[1]
