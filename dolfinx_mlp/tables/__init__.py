"""The factored network, from which layers, values, exports and files all come."""

from dolfinx_mlp.tables.description import Description
from dolfinx_mlp.tables.factored import CLOSED, ON_PLANE, OPEN, Tables
from dolfinx_mlp.tables.fields import Field
from dolfinx_mlp.tables.piecewise import Piecewise

__all__ = ["CLOSED", "ON_PLANE", "OPEN", "Description", "Field", "Piecewise", "Tables"]
