"""A rank's hidden layers, with all that is built from them on first use."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.evaluate.few_points import FewPoints
from dolfinx_mlp.evaluate.lattice_values import TableCache
from dolfinx_mlp.evaluate.quotients import Quotients
from dolfinx_mlp.locate.index import Index
from dolfinx_mlp.locate.mapped import MappedIndex, build_index
from dolfinx_mlp.mesh.boxes import build_tree, overlaps, point_boxes
from dolfinx_mlp.tables import Field, Tables

# This many calls may look at the cells near their points alone, before the index is built.
CALLS_WITHOUT_INDEX = 3
# They do so only if the mesh has this many cells for each point.
CELLS_PER_POINT = 200


class Locator:
    """Every field, derivative, copy and update of a network shares one."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.has_index = False
        self._early_calls = 0
        # A field's table goes when the field does, as after an update.
        self._caches: WeakKeyDictionary[Field, TableCache] = WeakKeyDictionary()

    @cached_property
    def index(self) -> Index:
        index = build_index(self.tables)
        self.has_index = True
        return index

    @cached_property
    def quotients(self) -> Quotients | None:
        index = self.index
        return Quotients(index.maps) if isinstance(index, MappedIndex) else None

    @cached_property
    def few_points(self) -> FewPoints | None:
        """The quick way for small calls, where a walk alone decides."""
        if self.quotients or self.index.has_overlaps or not len(self.tables.cells):
            return None
        return FewPoints(self.index)

    def cache_of(self, field: Field) -> TableCache:
        return self._caches.setdefault(field, TableCache(field.table))

    def cells_near(self, points: Array) -> Array | None:
        """For a few early `points` in a large mesh, the cells that spare them the whole index."""
        if self.has_index or self._early_calls >= CALLS_WITHOUT_INDEX:
            return None
        self._early_calls += 1
        tables = self.tables
        if CELLS_PER_POINT * (len(points) + 1) > len(tables.cells):
            return None
        finite = points[np.isfinite(points).all(axis=1), : tables.description.dim]
        near = overlaps(build_tree(point_boxes(finite)), tables.cell_boxes())[0]
        return np.unique(near) if len(near) else None
