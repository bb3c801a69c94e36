import gc
import os
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.support.meshes import NO_SHARED_MESHES

# The tests are of the compiled kernels. One of them shows that Python's give the same bits.
os.environ["DOLFINX_MLP_COMPILE"] = "1"
# There are more ranks than cores, so one that waits must sleep. That halves their time under MPICH.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--complex-build", action="store_true", help="require a DOLFINx with complex PETSc"
    )
    parser.addoption("--sample", type=int, default=1, help="as if all had at least sampled(n)")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_skips_in_ci((yield))


def fail_skips_in_ci(report):
    """Only other people's meshes may be absent in CI."""
    if report.skipped and os.environ.get("CI") and NO_SHARED_MESHES not in str(report.longrepr):
        report.outcome = "failed"
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """A test marked `sampled(n)` keeps every n-th case for `make test`. The others are a sweep."""
    seen = Counter()
    for item in items:
        marker = item.get_closest_marker("sampled")
        stride = max(marker.args[0] if marker else 1, config.getoption("--sample"))
        test = item.nodeid.partition("[")[0]
        if seen[test] % stride:
            item.add_marker(pytest.mark.sweep)
        seen[test] += 1


def pytest_collection_finish():
    # Hundreds of forms are compiled, and each runs once on a few cells. This must not stand in
    # tests/support, which the benchmarks import.
    if jit := sys.modules.get("dolfinx.jit"):
        jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
    # What has been imported stays, so the garbage collector need not go through it again.
    gc.freeze()
