"""Figures, and the folder that they go to."""

from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

OUTPUT = Path("output")


@contextmanager
def picture(name, layout, size, **options):
    """Axes to draw on, saved afterwards to `output/<name>.png`. For one rank alone to call.

    Args:
        layout: A letter for each of the axes, as for `Figure.subplot_mosaic`, which also takes
            the `options`. The axes come in alphabetical order.
        size: The width and height in inches.
    """
    figure = Figure(figsize=size, layout="compressed")
    axes = figure.subplot_mosaic(layout, **options)
    yield [axes[letter] for letter in sorted(axes)]
    OUTPUT.mkdir(exist_ok=True)
    path = OUTPUT / f"{name}.png"
    figure.savefig(path, dpi=120, bbox_inches="tight")
    print(f"wrote {path}", flush=True)


def caption(ax, title, quantity):
    """Give the field that `Network.plot` drew on `ax` a title, and its colour bar a name."""
    ax.set_title(title)
    ax.images[-1].colorbar.set_label(quantity)
