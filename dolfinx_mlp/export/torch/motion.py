"""The PyTorch module of a probe whose points move with their cells."""

import numpy as np
import torch
from torch import Tensor

from dolfinx_mlp.arrays import Array, as_numbers
from dolfinx_mlp.export.motion.steps import Motion, Moved
from dolfinx_mlp.export.torch.module import check_real, join_pairs
from dolfinx_mlp.export.torch.ops import TorchOps
from dolfinx_mlp.export.torch.tables import TableModule

# The tables are attributes, and two of their names are those of the properties.
PREFIX = "table_"


class MotionModule(TableModule):
    """From DOFs and nodes to a `Moved`. It has no parameter, since few would train all nodes."""

    def __init__(self, motion: Motion, arrays: dict[str, Array]) -> None:
        super().__init__()
        self._motion = motion
        self._keep_tables({PREFIX + name: torch.tensor(own) for name, own in arrays.items()})

    def _arrays(self) -> dict[str, Tensor]:
        return {name.removeprefix(PREFIX): table for name, table in self._tables().items()}

    @property
    def nodes(self) -> Tensor:
        """A copy of the nodes `(N, d)` at rest."""
        return self._arrays()["nodes"].clone()

    @property
    def dofs(self) -> Tensor:
        """A copy of the network's own DOF vector."""
        self._motion.require_dofs()
        vector = self._arrays()["dofs"].clone()
        return torch.view_as_complex(vector) if self._motion.is_complex else vector

    def forward(self, dofs: Tensor | None = None, nodes: Tensor | None = None) -> Moved:
        """The results for other `dofs` and `nodes`, either of which may have a batch axis."""
        motion = self._motion
        arrays = self._arrays()
        at_rest = arrays["nodes"]
        motion.check_dtype(at_rest.dtype)
        if isinstance(nodes, Tensor) and nodes.is_floating_point():
            motion.check_dtype(nodes.dtype)
        flat_dofs = arrays["dofs"].flatten()
        if dofs is not None:
            motion.require_dofs()
            dofs = _as_tensor(dofs, "dofs", at_rest, motion.is_complex)
        if nodes is not None:
            nodes = _as_tensor(nodes, "nodes", at_rest, is_complex=False)
        batch_axes = motion.batch_axes(arrays, dofs, nodes)
        if dofs is not None:
            flat_dofs = torch.view_as_real(dofs).flatten(-2) if motion.is_complex else dofs
        ops = TorchOps(at_rest.dtype, at_rest)

        def move(flat_dofs: Tensor, nodes: Tensor) -> Moved:
            return motion(ops, arrays, flat_dofs, nodes)

        run = move if batch_axes == (None, None) else torch.vmap(move, batch_axes)
        flat = run(flat_dofs, at_rest if nodes is None else nodes)
        if motion.is_complex:
            flat = flat._replace(
                values=join_pairs(flat.values), gradients=join_pairs(flat.gradients)
            )
        return motion.shaped(flat)


def _as_tensor(given: Tensor | Array, name: str, like: Tensor, is_complex: bool) -> Tensor:
    if not isinstance(given, Tensor):
        given = torch.tensor(np.asarray(as_numbers(given, name, allow_complex=is_complex)))
    if is_complex:
        return given.to(like.device, like.dtype.to_complex()).resolve_conj()
    check_real(given, name)
    return given.to(like.device, like.dtype)
