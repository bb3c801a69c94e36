"""The entries of the matrix from a function's values at points to the DOFs of its interpolant."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.shapes.piola import IDENTITY, piola_matrices
from dolfinx_mlp.tables.element_basis import ElementPart, component_count, transform
from dolfinx_mlp.tables.functionals import PartFunctionals
from dolfinx_mlp.tolerances import NEGLIGIBLE

CHUNK_ENTRIES = 2**18


class Frames(NamedTuple):
    """How an element's `part` lies in each cell, whose `orientations` are DOLFINx's.

    Attributes:
        jacobians: From some cells to J `(cells, p, d, tdim)` at the element's points, or at one.
    """

    part: ElementPart
    gdim: int
    orientations: Array
    jacobians: Callable[[Array], Array]


class Entries(NamedTuple):
    """Some points `(p,)`, each one of the element's `points` in one of the `cells`; and entries.

    Attributes:
        dofs, places, components: `(n,)`, each entry's DOF, its point, and its component there.
    """

    cells: Array
    points: Array
    dofs: Array
    places: Array
    components: Array
    weights: Array


def functional_entries(
    part: PartFunctionals, frames: Frames | None, dofs: Array, chosen: Array
) -> Iterator[Entries]:
    """Those of an element that is not mixed, whose cells have the `dofs` `(cells, n·block)`.

    Args:
        chosen: The places in an array `(cells, n)` at which the DOFs are worked out.
    """
    # The DOFs of a block's components alternate.
    dofs = dofs.reshape(len(dofs), part.dof_count // part.block_size, part.block_size)
    cells, slots = np.divmod(chosen, dofs.shape[1])
    # A symmetric tensor has some DOFs for two components, and they take the first.
    first_copies = np.unique(part.copies, return_index=True)[1]
    if not part.weights.size:
        places = np.arange(len(cells)).repeat(part.block_size)
        components = np.tile(first_copies, len(cells))
        own = dofs[cells, slots].ravel()
        yield Entries(cells, slots, own, places, components, np.ones(len(places)))
        return

    is_chosen = np.zeros(dofs.shape[:2], bool)
    is_chosen[cells, slots] = True
    all_cells = np.flatnonzero(is_chosen.any(axis=1))
    size = part.weights.shape[1]
    if frames is not None:
        size = component_count(frames.part.piola, size, frames.gdim)
    needed = (
        64 * len(cells) * part.block_size * int(np.count_nonzero(part.weights)) // dofs.shape[1]
    )
    check_memory(needed, "The matrix of the interpolation", "Use DOLFINx's own interpolate")

    point_count = len(part.points)
    step = CHUNK_ENTRIES // (dofs.shape[1] * point_count * size) + 1
    for start in range(0, len(all_cells), step):
        cells = all_cells[start : start + step]
        weights = _weights_in(part, frames, cells)
        sizes = np.abs(weights)
        scales = sizes.reshape(len(cells), -1).max(axis=1)[:, None, None, None]
        is_entry = (sizes > NEGLIGIBLE * scales) & is_chosen[cells][:, None, None]
        cell, point, component, dof = np.nonzero(is_entry)
        used, places = np.unique(cell * point_count + point, return_inverse=True)
        yield Entries(
            cells=cells[used // point_count],
            points=used % point_count,
            dofs=dofs[cells[cell], dof].ravel(),
            places=places.repeat(part.block_size),
            components=(component[:, None] + size * first_copies).ravel(),
            weights=weights[is_entry].repeat(part.block_size),
        )


def _weights_in(part: PartFunctionals, frames: Frames | None, cells: Array) -> Array:
    """`(cells, p, m, n)`: values are pulled back, summed, and turned to the cell's orientation."""
    weights = np.broadcast_to(part.weights.T, (len(cells), *part.weights.T.shape))
    if frames is None:
        return weights
    transformations = frames.part.transformations
    if transformations.are_needed:
        # Few cells have an orientation of their own.
        distinct, kinds = np.unique(frames.orientations[cells], return_inverse=True)
        rows = weights[: len(distinct)].reshape(-1, weights.shape[3])
        turned = transform(
            transformations.inverted(), distinct.repeat(len(rows) // len(distinct)), rows
        )
        weights = turned.reshape(len(distinct), *weights.shape[1:]).take(kinds, axis=0)
    if frames.part.piola == IDENTITY:
        return weights
    push_forward = piola_matrices(frames.part.piola, frames.jacobians(cells), frames.gdim)
    invert = np.linalg.inv if push_forward.shape[2] == push_forward.shape[3] else np.linalg.pinv
    return invert(push_forward).swapaxes(2, 3) @ weights
