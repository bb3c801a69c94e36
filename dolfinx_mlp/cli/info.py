"""The command `info`."""

from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot.plane import axis_names
from dolfinx_mlp.terminal import escaped


def info(network: Network) -> None:
    """Print the network's widths, construction, basis, size, extent, elements and tags."""
    print(network)
    for name, (low, high) in zip(axis_names(network.dim), network.bounds.T, strict=True):
        print(f"  {name:14}{low} to {high}")
    view = view_of(network)
    for field in view.outline.fields:
        # The files of earlier formats have only the names of the elements, or none.
        if element := field.element or field.space:
            label = f"{field.name}: " if field.name else ""
            print(escaped(f"  {'element':14}{label}{element}"))
    for kind, tags in view.partition.tags.items():
        if tags.numbers:
            print(escaped(f"  {kind + ' tags':14}{tags}"))
