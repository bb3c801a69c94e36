"""A rank's hidden layers among those of the other ranks."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.locator import Locator
from dolfinx_mlp.mesh.input_nodes import InputNodes
from dolfinx_mlp.mesh.tags import NO_TAG, Tag, TagSet
from dolfinx_mlp.ranks.directory import Directory
from dolfinx_mlp.ranks.extent import box_around
from dolfinx_mlp.ranks.halo import gather_halo, tables_with_halo
from dolfinx_mlp.ranks.team import T, Team
from dolfinx_mlp.tables import Tables


class Totals(NamedTuple):
    """The counts of all ranks. `numbers` and `bytes` are those of the tables' arrays."""

    cells: int
    regions: int
    numbers: int
    bytes: int


class Partition:
    """What a network needs in order to find points, on one rank or on many.

    Attributes:
        plane_count: The planes of all ranks.
        halo: The other ranks' cells that touch these, if the layers must count them.
        is_whole: False for one rank's part that is used without the others.
    """

    def __init__(
        self,
        team: Team,
        locator: Locator,
        plane_count: int,
        halo: Tables | None = None,
        is_whole: bool = True,
    ) -> None:
        self.team = team
        self.locator = locator
        self.plane_count = plane_count
        self.halo = halo
        self.is_whole = is_whole
        self.tables = locator.tables
        self._remembered: dict[Hashable, Any] = {}

    @classmethod
    def alone(
        cls, tables: Tables, halo: Tables | None = None, is_whole: bool = True
    ) -> "Partition":
        """That of one process."""
        return cls(Team(), Locator(tables), len(tables.planes), halo, is_whole)

    @classmethod
    def among(cls, team: Team, tables: Tables, plane_count: int) -> "Partition":
        """That of a rank of the `team`. Collective."""
        partition = cls(team, Locator(tables), plane_count)
        if team.size > 1:
            # These are counted now, so that printing a network is not collective.
            _ = partition.totals, partition.widths, partition.bounds
            if tables.description.rule.divides and tables.description.has_layers:
                partition.halo = gather_halo(team, partition.directory, tables)
        return partition

    @cached_property
    def local(self) -> "Partition":
        """This rank's part, to be used without the others."""
        is_whole = self.team.size == 1
        return Partition(Team(), self.locator, len(self.tables.planes), self.halo, is_whole)

    @cached_property
    def totals(self) -> Totals:
        tables = self.tables
        arrays = [value for value in vars(tables).values() if isinstance(value, np.ndarray)]
        arrays += [tables.points, tables.cells, *tables.mesh.cell_arrays().values()]
        own = Totals(
            cells=len(tables.cells),
            regions=len(tables.tests),
            numbers=sum(array.size for array in arrays),
            bytes=sum(array.nbytes for array in arrays),
        )
        return Totals(*self.team.allreduce(own, "sum").tolist())

    @cached_property
    def widths(self) -> tuple[int, int]:
        tables = self.tables
        if self.team.size == 1:
            return (tables if self.halo is None else tables_with_halo(tables, self.halo)).widths
        # Each guard has one owner, and so is counted on one rank.
        guard_count = 0 if tables.owns is None else int(np.count_nonzero(tables.owns))
        guard_count, second = self.team.allreduce([guard_count, tables.widths[1]], "sum").tolist()
        return 2 * self.plane_count + 2 * tables.description.dim * guard_count, second

    @cached_property
    def bounds(self) -> Array:
        """A box `(2, d)` around the cells of all ranks."""
        points = self.tables.points
        if self.tables.mesh.nodes is not None:
            controls = self.tables.mesh.maps.control_points()
            points = np.vstack([points, controls.reshape(-1, points.shape[1])])
        return box_around(self.team, points)

    @cached_property
    def directory(self) -> Directory:
        """Collective the first time."""
        boxes = self.tables.cell_boxes() if self.team.size > 1 else np.empty(0)
        return Directory(self.team, boxes)

    def remembered(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """What follows from these cells alone, worked out once for all networks that have them."""
        if key not in self._remembered:
            self._remembered[key] = work_out()
        return self._remembered[key]

    @cached_property
    def tags(self) -> dict[str, TagSet]:
        """Those of each "cell" and "facet", on all ranks. Collective the first time."""
        mesh = self.tables.mesh
        tdim = mesh.shape.dim
        sets = {}
        for kind, dim, tags in ("cell", tdim, mesh.cell_tags), ("facet", tdim - 1, mesh.facet_tags):
            own = [] if tags is None else np.unique(tags[tags != NO_TAG]).tolist()
            numbers = sorted(set().union(*self.team.gather(own, None)))
            sets[kind] = TagSet(kind, dim, tuple(numbers), mesh.tag_names)
        return sets

    def find_tags(self, kind: str, tag: Tag) -> tuple[int, ...]:
        """The numbers that a user's `tag` of a "cell" or a "facet" stands for. Collective."""
        known = self.tags[kind]
        with self.team.together():
            numbers = known.find(tag)
        self.team.check_same(numbers, "The tag")
        return numbers

    def require_input_nodes(self) -> InputNodes:
        """The nodes as the user gave them, unless the network's file did not keep them."""
        nodes = self.tables.mesh.input_nodes
        if nodes is None:
            raise InputError(
                "This network comes from a file of format 1, 2 or 3, which lacks the mesh as it "
                "was given. Convert the function and save it again."
            )
        return nodes
