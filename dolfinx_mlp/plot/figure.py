"""A network on Matplotlib axes, or in a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import as_flag
from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.plot.curve import draw_curve
from dolfinx_mlp.plot.embedded import draw_embedded
from dolfinx_mlp.plot.field import draw_field
from dolfinx_mlp.plot.line import draw_line
from dolfinx_mlp.plot.plane import choose_plane
from dolfinx_mlp.plot.quantity import choose_quantity
from dolfinx_mlp.tables import Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


def draw(
    evaluator: Evaluator,
    ax: Axes | None = None,
    *,
    component: int | Sequence[int] | None = None,
    part: str | None = None,
    at: Mapping[str, float] | None = None,
    line: ArrayLike | None = None,
    colorbar: bool = True,
    **style: object,
) -> Axes:
    """See `Network.plot`.

    Args:
        component: The index of one component. Vectors and tensors show their norm by default.
        part: "real", "imag" or "abs". Complex values show their modulus by default.
        at: The coordinates that a slice holds fixed, as in `{"y": 0.25}`. The default cuts through
            the middle of the mesh, along the first two axes.
        style: Passed on to `ax.plot` for a curve, to `ax.imshow` for a field, and to the
            collection of a truss's or a shell's pieces.
    """
    require("plot", "plot()", "matplotlib")
    colorbar = as_flag(colorbar, "colorbar")
    tables = evaluator.piecewise.tables
    description = tables.description
    if not len(tables.cells):
        raise InputError("This part of the network has no cells. Plot net.assemble() instead.")
    quantity = choose_quantity(evaluator.piecewise, component, part)
    if at and line is not None:
        raise InputError("at= cuts a slice, and line= follows a segment. Give one of the two.")
    if at and description.codim:
        raise InputError("Curves and surfaces are drawn whole. Leave out at=.")
    plane = choose_plane(tables, at or {})

    projection = _projection(description, line)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if ax.name == "3d" and (line is not None or not description.codim):
        raise InputError(
            'This is drawn as a flat picture, so leave out projection="3d". For a solid in space, '
            "use net.to_pyvista().plot()."
        )
    if line is not None:
        draw_line(ax, evaluator, line, quantity, style)
        return ax
    if description.dim == 1:
        draw_curve(ax, evaluator, quantity, style)
        return ax
    image: ScalarMappable
    if description.codim:
        image = draw_embedded(ax, evaluator, quantity, style)
    else:
        image = draw_field(ax, evaluator, plane, quantity, style)
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label=quantity.label, pad=0.12 if projection else 0.05)
    return ax


def _projection(description: Description, line: ArrayLike | None) -> str | None:
    return "3d" if description.codim and description.dim > 2 and line is None else None


def save_picture(evaluator: Evaluator, path: Path, field: str | None, **options: Any) -> None:
    """Draw one `field` or all, in the format of the suffix of `path`. It needs no screen."""
    require("plot", "Plotting", "matplotlib")
    from matplotlib.figure import Figure

    figure = Figure(layout="compressed")
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"The name {path.name} must end in .png, .pdf, .svg or the like.")
    piecewise = evaluator.piecewise
    names = piecewise.names if field is None else [field]
    panels = [piecewise.select(name) for name in names] or [piecewise]
    figure.set_figwidth(figure.get_figwidth() * len(panels))
    projection = _projection(piecewise.description, options.get("line"))
    for place, panel in enumerate(panels, 1):
        ax = figure.add_subplot(1, len(panels), place, projection=projection)
        draw(Evaluator(panel, evaluator.locator), ax, **options)
    figure.savefig(path, dpi=200, bbox_inches="tight")
