"""`convert`, `net(x)` and a save against another commit: `python -m benchmarks.releases COMMIT`."""

import json
import subprocess
import sys
import tempfile
from itertools import count

from benchmarks.measure import ROOT, added_peak, best_times, in_new_process, print_row, start_table

CASES = [
    ("square 500k", "P2"),
    ("moved cube 500k", "P2"),
    ("cube 10k", "P4"),
    ("cube 500k", "Nédélec"),
]
TURNS = 3


def measure(package: str) -> dict[str, dict[str, float]]:
    """Time the package in that folder."""
    sys.path.insert(0, package)
    import dolfinx_mlp as dm

    assert dm.__file__.startswith(package)
    from benchmarks.cases import MESHES, function_on, points_in

    found = {}
    for name, element in CASES:
        mesh = MESHES[name]()
        u = function_on(mesh, element)
        x = points_in(mesh, "evenly")[0]
        net = dm.convert(u)
        times = count()
        folder = tempfile.TemporaryDirectory()
        calls = {
            "`convert`": lambda u=u: dm.convert(u),
            "`net(x)`": lambda net=net, x=x: net(x),
            "`update` and `net(x)`": lambda net=net, u=u, x=x: (net.update(u), net(x)),
            "A further snapshot": lambda net=net, path=folder.name, times=times: net.save(
                path, time=next(times)
            ),
        }
        with folder:
            seconds = best_times(calls, rounds=4)
        peak = added_peak(calls["`convert`"])[0]
        found[f"{name}, {element}"] = seconds | {"Peak memory of `convert`": peak}
    return found


def main(commit: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "dolfinx_mlp"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        runs = {str(ROOT): [], folder: []}
        for package in list(runs) * TURNS:
            found = in_new_process("benchmarks.releases", "--in", package, NUMBA_NUM_THREADS="1")
            runs[package].append(found)
    ours, theirs = runs.values()
    calls = next(iter(ours[0].values()))
    start_table(f"Against {commit}", "Case", *calls)
    for case in ours[0]:
        ratios = []
        for call in calls:
            least = [min(run[case][call] for run in own) for own in (ours, theirs)]
            ratios.append(f"{least[0] / least[1]:.2f}")
        print_row(case, *ratios)


if __name__ == "__main__":
    if sys.argv[1] == "--in":
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1])
