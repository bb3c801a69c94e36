"""A network on a plane as an image. Each pixel is one value, so nothing is interpolated."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_mlp.arrays import Array, Options
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.points import read_query
from dolfinx_mlp.plot.plane import Plane, axis_names
from dolfinx_mlp.plot.quantity import Quantity
from dolfinx_mlp.tolerances import INVISIBLE, PIXEL_OFFSET

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

PIXELS = 800
OFFSETS = 0.5 + PIXEL_OFFSET * np.sqrt([[2], [3]])
# A domain more slender than this would be a mere line at true proportions.
MAX_TRUE_ASPECT = 20


def draw_field(
    ax: Axes, evaluator: Evaluator, plane: Plane, quantity: Quantity, style: Options
) -> AxesImage:
    """Add an image to `ax`, and return it. It is sampled afresh when the view changes."""

    def sample(box: Array) -> Array:
        ticks = box[:, :1] + np.diff(box) * (np.arange(PIXELS) + OFFSETS) / PIXELS
        points = np.tile(plane.origin, (PIXELS, PIXELS, 1))
        points[..., plane.free[0]] = ticks[0]
        points[..., plane.free[1]] = ticks[1, :, None]
        query = read_query(points, evaluator.piecewise.description, np.nan, 0.0)
        return quantity.of(evaluator.at(query, gradient=False).reshape(PIXELS, PIXELS, -1))

    def follow_view(_: Axes) -> None:
        box = np.sort([ax.get_xlim(), ax.get_ylim()]).clip(plane.box[:, :1], plane.box[:, 1:])
        if np.diff(box).all() and box.ravel().tolist() != list(image.get_extent()):
            image.set_data(sample(box))
            # Otherwise the new extent would move the view.
            autoscaling = ax.get_autoscalex_on(), ax.get_autoscaley_on()
            ax.set_autoscale_on(False)
            image.set_extent(tuple(box.ravel()))
            ax.set(autoscalex_on=autoscaling[0], autoscaley_on=autoscaling[1])

    values = sample(plane.box)
    sides = np.diff(plane.box)
    if np.isnan(values).all():
        raise InputError(f"No pixel of the plane {plane.title} is in the mesh. Cut elsewhere.")
    defaults: Options = {
        "interpolation": "nearest",
        "aspect": "equal" if sides.max() <= MAX_TRUE_ASPECT * sides.min() else "auto",
    }
    low = np.nanmin(values)
    high = np.nanmax(values)
    if high - low < INVISIBLE * abs(high) and not {"norm", "vmin", "vmax"} & set(style):
        # Spread over the whole colour map, a constant's rounding would look like a field.
        defaults.update(vmin=low - abs(high) / 10, vmax=high + abs(high) / 10)
    image = ax.imshow(values, origin="lower", extent=tuple(plane.box.ravel()), **defaults | style)
    names = axis_names(len(plane.origin))
    ax.set(xlabel=names[plane.free[0]], ylabel=names[plane.free[1]])
    if plane.title:
        ax.set_title(plane.title)
    ax.callbacks.connect("xlim_changed", follow_view)
    ax.callbacks.connect("ylim_changed", follow_view)
    return image
