"""The command `info`."""

from collections.abc import Iterator

from dolfinx_mlp.domain.enclosures import Quantities
from dolfinx_mlp.domain.extrema import Score, search
from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.view import View
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot.plane import axis_names
from dolfinx_mlp.tables.fields import spans
from dolfinx_mlp.terminal import escaped
from dolfinx_mlp.tolerances import RANGE_TOLERANCE


def info(network: Network) -> None:
    """Print the network's widths, construction, basis, size, ranges, extent, elements and tags."""
    print(network)
    view = view_of(network)
    for line in _ranges(view):
        print(escaped(f"  {'range':14}{line}"))
    for name, (low, high) in zip(axis_names(network.dim), network.bounds.T, strict=True):
        print(f"  {name:14}{low} to {high}")
    for field in view.outline.fields:
        # The files of earlier formats have only the names of the elements, or none.
        if element := field.element or field.space:
            label = f"{field.name}: " if field.name else ""
            print(escaped(f"  {'element':14}{label}{element}"))
    for kind, tags in view.partition.tags.items():
        if tags.numbers:
            print(escaped(f"  {kind + ' tags':14}{tags}"))


def _ranges(view: View) -> Iterator[str]:
    """The least and the largest value of each field, or of each part of a mixed one."""
    if view.origin.fault is not None or view.outline.description.rule.is_given:
        return
    piecewise = view.piecewise
    parts = [(field, number) for field in piecewise.fields for number in range(len(field.parts))]
    all_outputs = spans([part.size for part in piecewise.parts])
    for (field, number), own in zip(parts, all_outputs, strict=True):
        part = field.parts[number]
        quantities = Quantities(piecewise, range(own.start, own.stop), "info")
        is_norm = quantities.is_complex or part.size > 1
        ends = []
        for sign in (-1, 1):
            found, is_tight = search(
                view.partition, Score(quantities, sign, is_norm), RANGE_TOLERANCE, None
            )
            ends.append(f"{found.value:.4g}" + ("" if is_tight else f" (bound {found.bound:.4g})"))
        label = field.name + (f" part {number}" if len(field.parts) > 1 else "")
        notes = [" in norm"] * is_norm + [", of the approximation"] * part.is_approximate
        yield f"{label.strip() + ': ' if label else ''}{ends[0]} to {ends[1]}{''.join(notes)}"
