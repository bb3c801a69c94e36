"""The picture of the race against the peers."""

import matplotlib.pyplot as plt

from benchmarks.evaluation import Race
from benchmarks.measure import ROOT

PICTURE = ROOT / "output" / "performance.png"
STYLES = {
    "DOLFINx": ("DOLFINx, search and eval", "s", "#D55E00"),
    "scifem": ("scifem, search and eval", "x", "#CC79A7"),
    "numba_celltree": ("numba_celltree, search alone", "^", "#009E73"),
    "VTK": ("VTK, search alone", "D", "#E69F00"),
}


def draw(races: list[Race]) -> None:
    """Each P2 row's time per point, for `net(x)` and its peers."""
    rows = {f"{race.mesh}, {race.points}": race for race in races if race.element == "P2"}
    figure, ax = plt.subplots(figsize=(9, 1.4 + 0.24 * len(rows)), layout="constrained")
    ax.scatter([row.nanoseconds for row in rows.values()], list(rows), c="#0072B2", label="net(x)")
    for peer, (label, marker, colour) in STYLES.items():
        times = {
            name: row.nanoseconds * row.ratios[peer]
            for name, row in rows.items()
            if peer in row.ratios
        }
        ax.scatter(list(times.values()), list(times), 24, colour, marker, label=label)
    ax.set(xscale="log", xlabel="Nanoseconds per point: P2, one thread", axisbelow=True)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)
    print(f"\nDrawn in {PICTURE.relative_to(ROOT)}")
