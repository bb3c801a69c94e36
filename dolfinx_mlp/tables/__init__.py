"""The factored network, from which layers, values, exports and files all come."""

from dolfinx_mlp.tables.description import Description
from dolfinx_mlp.tables.dofs import CellDofs
from dolfinx_mlp.tables.factored import CLOSED, ON_PLANE, OPEN, Tables

__all__ = ["CLOSED", "ON_PLANE", "OPEN", "CellDofs", "Description", "Tables"]
