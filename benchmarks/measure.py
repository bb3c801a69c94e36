"""Clocks, memory gauges and tables. It needs no DOLFINx."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
STATUS = Path("/proc/self/status")


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best_times(calls: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each call's least seconds. The calls take turns, so a slow spell of the machine hits all."""
    times = [{name: timed(call)[0] for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in times) for name in calls}


def _status_bytes(field: str) -> int:
    return 1024 * int(STATUS.read_text().partition(f"{field}:")[2].split()[0])


def peak_bytes() -> int:
    """This process's largest resident size. On Linux, `ru_maxrss` inherits the parent's."""
    if STATUS.exists():
        return _status_bytes("VmHWM")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def added_peak(call: Callable[[], Any]) -> tuple[int, Any]:
    """How far one call raises the resident size above where it began, and its result. Linux."""
    import ctypes

    # Memory that was freed earlier, but kept by malloc, would hide what the call needs.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_bytes("VmRSS")
    result = call()
    return peak_bytes() - before, result


def in_new_process(
    module: str, *arguments: Any, ranks: int = 0, python: Any = sys.executable, **environment: str
) -> Any:
    """Run a module, under mpiexec if there are `ranks`; return the JSON on its last line."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    command = [*launcher, python, "-m", module, *map(str, arguments)]
    run = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, check=True, stdout=subprocess.PIPE
    )
    return json.loads(run.stdout.splitlines()[-1])


def start_table(title: str, *columns: str, labels: int = 1) -> None:
    """Print the head of a Markdown table, whose columns after the `labels` hold numbers."""
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*["---"] * labels, *["---:"] * (len(columns) - labels))


def print_row(*cells: Any) -> None:
    print("|", " | ".join(map(_text, cells)), "|", flush=True)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 10 else f"{cell:.2g}" if cell < 1 else f"{cell:.1f}"
    return f"{cell:,}" if isinstance(cell, int) else "" if cell is None else str(cell)
