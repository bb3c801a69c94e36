"""A network on Matplotlib axes, or in a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dolfinx_mlp.errors import InputError, require
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.plot.curve import draw_curve
from dolfinx_mlp.plot.embedded import draw_embedded
from dolfinx_mlp.plot.field import draw_field
from dolfinx_mlp.plot.plane import choose_plane
from dolfinx_mlp.plot.quantity import choose_quantity
from dolfinx_mlp.tables import Description


def draw(
    evaluator: Evaluator,
    ax: Any = None,
    *,
    component: int | Sequence[int] | None = None,
    part: str | None = None,
    at: Mapping[str, float] | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Any:
    """Draw a curve in 1D, a field in 2D or a slice in higher dimensions, and return the axes.

    A truss or a shell is drawn where it lies; in 3D, `ax` must then have `projection="3d"`.

    Args:
        ax: Matplotlib axes. The default is those of a new figure.
        component: The index of one component. Vectors and tensors show their norm by default.
        part: "real", "imag" or "abs". Complex values show their modulus by default.
        at: The coordinates that a slice holds fixed, as in `{"y": 0.25}`. The default cuts through
            the middle of the mesh, along the first two axes.
        colorbar: Whether a field gets a colour bar.
        style: Passed on to `ax.plot` for a curve, to `ax.imshow` for a field, and to the
            collection of a truss's or a shell's pieces.
    """
    require("plot", "plot()", "matplotlib")
    tables = evaluator.piecewise.tables
    if not len(tables.cells):
        raise InputError("This part of the network has no cells. Plot net.assemble() instead.")
    quantity, description = (
        choose_quantity(evaluator.piecewise, component, part),
        tables.description,
    )
    if description.codim and at:
        raise InputError("Curves and surfaces are drawn whole. Leave out at=.")
    plane = choose_plane(tables, at or {})
    if ax is None:
        from matplotlib import pyplot

        ax = _new_axes(pyplot.figure(layout="constrained"), description)
    if ax.name == "3d" and not description.codim:
        raise InputError(
            'A solid is drawn as a flat slice, so leave out projection="3d". For a picture in '
            "space, use net.to_pyvista().plot()."
        )
    if description.dim == 1:
        draw_curve(ax, evaluator, quantity, style)
        return ax
    if description.codim:
        image = draw_embedded(ax, evaluator, quantity, style)
    else:
        image = draw_field(ax, evaluator, plane, quantity, style)
    if colorbar:
        ax.figure.colorbar(
            image, ax=ax, label=quantity.label, pad=0.12 if ax.name == "3d" else 0.05
        )
    return ax


def _new_axes(figure: Any, description: Description, *place: int) -> Any:
    return figure.add_subplot(
        *place, projection="3d" if description.codim and description.dim > 2 else None
    )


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
    for place, panel in enumerate(panels, 1):
        ax = _new_axes(figure, piecewise.description, 1, len(panels), place)
        draw(Evaluator(panel, evaluator.locator), ax, **options)
    figure.savefig(path, dpi=200, bbox_inches="tight")
