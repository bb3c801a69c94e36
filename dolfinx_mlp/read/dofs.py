"""The linear map from a function's DOFs to its lattice values."""

import numpy as np
import ufl

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.construct.build import Scaffold
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.polynomial.lattice import lattice
from dolfinx_mlp.read.expression import Sampler
from dolfinx_mlp.read.field import Field
from dolfinx_mlp.read.nodal import reference_table
from dolfinx_mlp.tables import CellDofs


def cell_dofs(scaffold: Scaffold, field: Field, vector: Array) -> CellDofs:
    """The DOFs of the function `field`, whose local values are `vector`. Collective."""
    dofmap, about = field.space.dofmap, scaffold.hidden.description
    local = dofmap.bs * dofmap.list[: field.cell_count, :, None] + np.arange(
        dofmap.bs, dtype=np.int32
    )
    local = local.reshape(len(local), local.shape[1] * dofmap.bs)
    blocks, within = np.divmod(local, dofmap.index_map_bs)
    indices = dofmap.index_map.local_to_global(blocks.ravel()).reshape(local.shape)

    table = reference_table(field, about.degree)
    if table is not None:
        matrices, kinds = np.kron(table[scaffold.positions], np.eye(dofmap.bs)), scaffold.kinds
    else:
        nodes = lattice(about.dim, about.degree)
        shape = (len(local), len(nodes) * about.value_size, local.shape[1])
        with scaffold.team.together():
            check_memory(32 * int(np.prod(shape)), "The map from DOFs", "Use more ranks")
        basis = Sampler(scaffold.team, field, ufl.TestFunction(field.space), nodes)
        matrices = scaffold.reorder(basis.sample(local.shape[1]).real).reshape(shape)
        kinds = np.arange(len(local), dtype=np.int32)
    return CellDofs(
        indices * dofmap.index_map_bs + within,
        vector.astype(np.result_type(vector, float))[local],
        matrices,
        kinds,
        dofmap.index_map.size_global * dofmap.index_map_bs,
    )
