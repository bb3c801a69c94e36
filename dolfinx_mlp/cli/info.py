"""The command `info`."""

from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.plot.plane import axis_names


def info(network: Network) -> None:
    """Print the network's widths, construction, basis, size and extent."""
    print(network)
    for name, (low, high) in zip(axis_names(network.dim), network.bounds.T, strict=True):
        print(f"  {name:14}{low} to {high}")
