"""Reference coordinates in mapped cells, by Newton's method."""

from typing import NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.jit import compiled_kernel, inlined, prefetch
from dolfinx_mlp.kernels.lanes import LANES, aligned, gather, row_starts, store
from dolfinx_mlp.locate.newton_step import (
    ACTIVE,
    DEPTH,
    FORMS,
    RECORD,
    TARGET,
    Kind,
    advance,
    measure,
)
from dolfinx_mlp.mesh.maps import Maps

# The record of a point this far ahead is asked for while the present ones are worked on.
AHEAD = 2 * LANES


class Effort(NamedTuple):
    """How hard to look.

    Attributes:
        steps: Of Newton's method in one cell.
        hops: How often a point that is outside its cell moves on to the neighbour.
        is_warm: Whether to start from the given forms, and not from the centre.
    """

    steps: int
    hops: int = 0
    is_warm: bool = False


DAMPED = Effort(24, is_warm=True)
# At a vertex where the Jacobian vanishes, each step gains only one bit.
THOROUGH = Effort(64, is_warm=True)


class InverseMaps:
    """The way from x to the forms, in cells with dead `zones` `(cells,)` and `neighbours`.

    Attributes:
        zones: `(cells,)`, in units of the cells' sizes. They cover the rounding of the maps too.
    """

    def __init__(self, maps: Maps, zones: Array, neighbours: Array) -> None:
        shape = maps.shape
        count, node_count, dim = maps.nodes.shape
        self.zones = maps.widened(zones) / maps.sizes
        records = np.empty((count, dim + 2 + dim * node_count))
        records[:, :dim] = maps.nodes[:, 0]
        records[:, dim] = 1 / maps.sizes
        records[:, dim + 1] = self.zones
        records[:, dim + 2 :] = maps.monomial_coefficients().reshape(count, dim * node_count)
        self._cells = (records, neighbours, shape.lattice(0)[0])
        self._kind = Kind(dim, shape.facet_count, len(shape.factors), maps.degree, False)

    def pull_back(self, x: Array, cells: Array, forms: Array, effort: Effort) -> Array:
        """Set `forms` `(F, n)` for `x` `(n, columns)` in `cells` `(n,)`, unless those are negative.

        Returns:
            How many dead zones `(n,)` deep each point is in its cell; -inf if it is not in it.
        """
        return self._run(self._kind, x, cells, forms, effort)

    def pull_back_carefully(self, x: Array, cells: Array, forms: Array) -> Array:
        """The same from the given `forms`, with damped steps first, which suit thin cells."""
        self._run(self._kind._replace(is_damped=True), x, cells, forms, DAMPED)
        return self._run(self._kind, x, cells, forms, THOROUGH)

    def _run(self, kind: Kind, x: Array, cells: Array, forms: Array, effort: Effort) -> Array:
        depths = np.full(len(x), -np.inf)
        todo = np.empty(len(x) + LANES, np.uint32)
        group = np.zeros(LANES, np.int32)
        scratch = aligned(RECORD + self._cells[0].shape[1])
        lengths = tuple((0,) * length for length in kind)
        _pull_back(self._cells, x, cells, forms, depths, effort, (todo, group, scratch), lengths)
        return depths


@compiled_kernel
def _pull_back(
    mesh: tuple,
    x: Array,
    cells: Array,
    forms: Array,
    depths: Array,
    effort: Effort,
    work: tuple,
    lengths: tuple,
) -> None:
    records, neighbours, centre = mesh
    todo, group, scratch = work
    dim = len(lengths[0])
    size = len(lengths[1])
    length = records.shape[1]
    waiting = 0
    for start in range(len(x)):
        todo[np.uint64(waiting)] = start
        waiting += cells[start] >= 0

    for hop in range(effort.hops + 1):
        moving = 0
        for first in range(0, waiting, LANES):
            # The last point fills the lanes that are left over.
            for lane in range(LANES):
                ahead = todo[np.uint64(min(first + lane + AHEAD, waiting - 1))]
                _prefetch_row(records, cells[ahead])
                row = todo[np.uint64(min(first + lane, waiting - 1))]
                group[lane] = cells[row]
                scratch[LANES * ACTIVE + lane] = 1
                for j in range(dim):
                    scratch[LANES * (TARGET + j) + lane] = x[row, j]
                for i in range(size):
                    guess = forms[i, row] if effort.is_warm else centre[i]
                    scratch[LANES * (FORMS + i) + lane] = guess
            starts = row_starts(group, 0, length)
            for word in range(length):
                store(scratch, LANES * (RECORD + word), gather(records, word, starts))

            for _ in range(effort.steps):
                if not advance(scratch, lengths):
                    break
            measure(scratch, lengths)

            for lane in range(min(LANES, waiting - first)):
                row = todo[np.uint64(first + lane)]
                depths[row] = scratch[LANES * DEPTH + lane]
                lowest = np.inf
                exit_facet = 0
                for i in range(size):
                    value = scratch[LANES * (FORMS + i) + lane]
                    forms[i, row] = value
                    exit_facet = i if value < lowest else exit_facet
                    lowest = value if value < lowest else lowest
                if depths[row] < -1 and lowest < 0 and hop < effort.hops:
                    beyond = neighbours[cells[row], exit_facet]
                    if beyond >= 0:
                        cells[row] = beyond
                        todo[np.uint64(moving)] = row
                        moving += 1
        waiting = moving


@inlined
def _prefetch_row(records: Array, cell: int) -> None:
    for word in range(0, records.shape[1] + 7, 8):
        prefetch(records, cell * records.shape[1] + word)
