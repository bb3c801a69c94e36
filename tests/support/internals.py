"""The few looks inside a network that tests need."""

from dataclasses import replace

from dolfinx_mlp.network.base import view_of


def tables_of(net):
    return view_of(net).piecewise.tables


def locator_of(net):
    return view_of(net).partition.locator


def change_fields(net, change):
    """Put `change(field)` in the place of each field."""
    origin = view_of(net).origin
    origin.piecewise = replace(origin.piecewise, fields=tuple(map(change, origin.piecewise.fields)))
