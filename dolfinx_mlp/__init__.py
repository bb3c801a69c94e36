"""Finite element functions as two-hidden-layer networks that equal them.

The constructions are those of Jun Hu, Pengzhan Jin and Shengyang Xu, "Exact Representation of
Piecewise Polynomial Finite Element Functions by Two-Hidden-Layer Multilayer Perceptrons".
"""

from dolfinx_mlp.api import convert, difference, from_arrays, load, verify
from dolfinx_mlp.errors import AccuracyWarning, Error
from dolfinx_mlp.mesh.kuhn import kuhn_mesh
from dolfinx_mlp.network.partitioned import PartitionedNetwork
from dolfinx_mlp.network.probe import Probe
from dolfinx_mlp.network.public_mesh import Mesh
from dolfinx_mlp.network.transfer import Transfer
from dolfinx_mlp.network.weights import MLP, Layers
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.released.module_names import keep_old_names
from dolfinx_mlp.report import Report
from dolfinx_mlp.shapes.simplex import lattice

__version__ = "0.4.0"

keep_old_names()

__all__ = [
    "MLP",
    "AccuracyWarning",
    "Error",
    "Layers",
    "Mesh",
    "Network",
    "PartitionedNetwork",
    "Probe",
    "Report",
    "Transfer",
    "convert",
    "difference",
    "from_arrays",
    "kuhn_mesh",
    "lattice",
    "load",
    "verify",
]
