"""The command `info`."""

from dolfinx_mlp.network.base import view_of
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot.plane import axis_names


def info(network: Network) -> None:
    """Print the network's widths, construction, basis, size and extent."""
    points = view_of(network).piecewise.tables.points
    print(network)
    for name, column in zip(axis_names(network.dim), points.T, strict=True):
        print(f"  {name:14}{column.min()} to {column.max()}")
