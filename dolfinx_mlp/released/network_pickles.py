"""The pickles of release 0.1, which hold instances of the classes that it had.

Unpickling gives today's classes those instances' attributes, and they are read here.
"""

from types import SimpleNamespace

import numpy as np

from dolfinx_mlp import tables
from dolfinx_mlp.arrays import Json
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.network.view import View
from dolfinx_mlp.store.blocks import unpack
from dolfinx_mlp.store.checks import as_pairs
from dolfinx_mlp.store.contents import FORMAT
from dolfinx_mlp.tables import Piecewise, Tables

# That release had a class of this name for the map from DOFs.
vars(tables)["CellDofs"] = SimpleNamespace


def view_from_release_1(evaluator: Evaluator, halo: Tables | None) -> View:
    """The view for the arguments that such a pickle passes to `Network`."""
    # The evaluator was given the tables, which then held the values too.
    piecewise = _piecewise(vars(evaluator.piecewise))
    halo_tables = None
    if halo is not None:
        zeros = np.zeros((len(vars(halo)["cells"]), *vars(evaluator.piecewise)["values"].shape[1:]))
        halo_tables = _piecewise(vars(halo) | {"values": zeros, "dofs": None}).tables
    partition = Partition.alone(piecewise.tables, halo_tables, is_whole=halo is None)
    return View.of(partition, piecewise)


def _piecewise(attributes: Json) -> Piecewise:
    """Put the old tables' attributes into format 1, and read that."""
    block = dict(attributes)
    network = dict(vars(block.pop("description")))
    dofs = block.pop("dofs")
    is_complex = block["values"].dtype.kind == "c"
    block["values"] = as_pairs(block["values"], is_complex)
    network |= {"is_complex": is_complex, "cells": len(block["cells"]), "planes": 0, "neurons": 0}
    network |= {"dofs": 0, "cell_dofs": 0}
    if dofs is not None:
        network |= {"dofs": int(dofs.size), "cell_dofs": dofs.indices.shape[1]}
        block["dof_indices"] = dofs.indices.astype("<i8")
        block["dof_values"] = as_pairs(dofs.values, is_complex)
        block["dof_matrices"] = dofs.matrices
        block["dof_kinds"] = dofs.kinds.astype("<i4")
    for name, dtype in {
        "cells": "<i4",
        "sides": "<i4",
        "face_cells": "<i4",
        "tests": "<i1",
    }.items():
        block[name] = block[name].astype(dtype)
    block["plane_ids"] = block["plane_ids"].astype("<i8")
    return unpack({"format": FORMAT, "format_version": 1, "network": network, "block": block})
