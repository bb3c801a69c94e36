"""What a network is made of: an origin that `update` changes, and the steps from there."""

from __future__ import annotations

import dataclasses
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from dolfinx_mlp.construct.hidden_layers import HiddenLayers
from dolfinx_mlp.domain.part import MeshPart, part_of
from dolfinx_mlp.errors import Error, InputError, InputTypeError, warn
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.steps import FIELD, PART, SUB_FUNCTION, Step, after, split_steps
from dolfinx_mlp.mesh.tags import Tag
from dolfinx_mlp.store.series.reader import Series
from dolfinx_mlp.store.series.runs import numbering_of
from dolfinx_mlp.store.series.times import TimeLike, as_time
from dolfinx_mlp.store.series.writer import SeriesWriter
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.fields import EXPRESSION

if TYPE_CHECKING:
    from dolfinx_mlp.read.reader import Reader
    from dolfinx_mlp.read.survey import Functions


class Conversion(NamedTuple):
    """What reading the same functions again needs."""

    reader: Reader
    hidden: HiddenLayers


class Parent(NamedTuple):
    """A network that a derivative was taken from: its live `updates`, and those it had by then."""

    updates: Counter[str]
    updates_seen: dict[str, int]

    @property
    def has_changed(self) -> bool:
        return any(self.updates[name] != count for name, count in self.updates_seen.items())


@dataclass(eq=False)
class Origin:
    """All fields before any step. A network shares its origin with its fields and its probes.

    Attributes:
        fault: Why a series' last snapshot cannot be read. `piecewise` is then an earlier one,
            whose values nobody may see.
        time: The one that `at` was given, if that made this origin.
        updates: How often each field has been updated. A copy starts anew, as with the next two.
        parents: Of a derivative, until it has an update of its own.
        warned_teams: The sizes of the teams that have been told of a parent's update. One rank
            that is told alone, through `local`, must still take part when all are.
    """

    partition: Partition
    piecewise: Piecewise
    conversion: Conversion | None = None
    series: Series | None = None
    fault: Error | None = None
    time: float | None = None
    updates: Counter[str] = dataclasses.field(default_factory=Counter, init=False)
    parents: tuple[Parent, ...] = dataclasses.field(default=(), init=False)
    warned_teams: set[int] = dataclasses.field(default_factory=set, init=False)

    def __deepcopy__(self, memo: dict[int, object]) -> Origin:
        if self.partition.team.size > 1:
            raise spread_over_ranks(self.partition.team.size)
        # Nothing that it holds is ever changed in place.
        return replace(self)


def spread_over_ranks(rank_count: int) -> InputTypeError:
    """The error for what one rank cannot do with a network that many hold."""
    return InputTypeError(
        f"This network is spread over {rank_count} ranks, so no one of them can pickle or copy "
        "it. Do that to net.assemble(), or use net.save(path)."
    )


class View:
    """The function that some `steps` make of an `origin`, whatever that holds at the moment.

    Attributes:
        is_local: Whether it has this rank's cells alone.
    """

    def __init__(
        self, origin: Origin, steps: tuple[Step, ...] = (), is_local: bool = False
    ) -> None:
        self.origin = origin
        self.steps = steps
        self.is_local = is_local
        partition = origin.partition
        self._parts: list[MeshPart] = []
        for step in steps:
            if step.kind == PART:
                self._parts.append(part_of(partition, step.tags))
                partition = self._parts[-1].partition
        self.partition = partition.local if is_local else partition
        self.team = self.partition.team
        self._seen = origin.piecewise
        self._evaluator = self.evaluator_of(origin.piecewise)

    @classmethod
    def of(
        cls,
        partition: Partition,
        piecewise: Piecewise,
        steps: tuple[Step, ...] = (),
        conversion: Conversion | None = None,
        series: Series | None = None,
        fault: Error | None = None,
    ) -> View:
        """A view of a new origin."""
        return cls(Origin(partition, piecewise, conversion, series, fault), steps)

    @classmethod
    def alone(cls, piecewise: Piecewise) -> View:
        """That of a whole network in one process."""
        return cls.of(Partition.alone(piecewise.tables), piecewise)

    def evaluator_of(self, piecewise: Piecewise) -> Evaluator:
        """An evaluator for these steps from `piecewise`, which has the origin's cells."""
        return Evaluator(after(self.steps, self.on_own_cells(piecewise)), self.partition.locator)

    def on_own_cells(self, piecewise: Piecewise) -> Piecewise:
        """`piecewise`, which has the origin's cells, on those that this view's parts leave."""
        for part in self._parts:
            piecewise = part.of(piecewise)
        return piecewise

    @property
    def steps_on_own_cells(self) -> tuple[Step, ...]:
        """The steps that remain to be taken from `on_own_cells`."""
        return tuple(step for step in self.steps if step.kind != PART)

    @property
    def writer(self) -> SeriesWriter:
        partition = self.partition
        return partition.remembered(
            "writer", lambda: SeriesWriter(partition.team, partition.plane_count)
        )

    @property
    def evaluator(self) -> Evaluator:
        self.require_intact()
        # A local view has no other rank to wait for, so it can warn at any use.
        if self.is_local:
            self.warn_if_outdated()
        return self._present_evaluator()

    def _present_evaluator(self) -> Evaluator:
        present = self.origin.piecewise
        if self._seen is not present:
            self._evaluator = self.evaluator_of(present)
            self._seen = present
        return self._evaluator

    @property
    def piecewise(self) -> Piecewise:
        return self.evaluator.piecewise

    @property
    def outline(self) -> Piecewise:
        """`piecewise` for its names, shapes and degrees alone, which a damaged snapshot has too."""
        return self._present_evaluator().piecewise

    def require_intact(self) -> None:
        """Refuse a series that stands at a snapshot which cannot be read."""
        fault = self.origin.fault
        if fault is not None:
            raise type(fault)(f"{fault} That is the series' last time; at() opens the others.")

    @property
    def source(self) -> Piecewise:
        """The chosen fields, before any derivative."""
        return self.source_of(self.origin.piecewise)

    def source_of(self, piecewise: Piecewise) -> Piecewise:
        """The same from `piecewise`, which has the origin's cells."""
        return after(split_steps(self.steps)[0], self.on_own_cells(piecewise))

    def detached(self) -> tuple[Piecewise, tuple[Step, ...]]:
        """The least that another origin must hold, and the steps from there to this function."""
        self.require_intact()
        choices = [step for step in self.steps if step.kind == FIELD]
        piecewise = after(choices, self.on_own_cells(self.origin.piecewise))
        # The other times of a series have all cells, so there the parts are taken again.
        return piecewise, self.steps if self.series else self.steps_on_own_cells

    @property
    def derivatives(self) -> tuple[Step, ...]:
        return split_steps(self.steps)[1]

    @property
    def chosen(self) -> str | None:
        """The name of the one field that it is made of, if one was chosen."""
        return next((step.name for step in self.steps if step.kind == FIELD), None)

    @property
    def series(self) -> Series | None:
        return None if self.is_local else self.origin.series

    @property
    def conversion(self) -> Conversion | None:
        return None if self.is_local else self.origin.conversion

    def field(self, name: str) -> View:
        """One field, which follows the origin."""
        return View(self.origin, (*self.steps, Step(FIELD, name)), self.is_local)

    def sub_function(self, place: int) -> View:
        """One part of a mixed function, which follows the origin."""
        return View(self.origin, (*self.steps, Step(SUB_FUNCTION, place=place)), self.is_local)

    def part(self, tag: Tag) -> View:
        """The cells with a user's `tag`, which follow the origin. Collective."""
        if not self.partition.is_whole:
            raise InputError("One rank alone cannot make a part. Use net.part(tag).local.")
        tags = self.partition.find_tags("cell", tag)
        return View(self.origin, (*self.steps, Step(PART, tags=tags)), self.is_local)

    def derivative(self, kind: str) -> View:
        """A derivative of the present values."""
        updates = self.origin.updates
        updates_seen = {field.name: updates[field.name] for field in self.source.fields}
        origin = replace(self.origin)
        origin.parents = (*self.origin.parents, Parent(updates, updates_seen))
        return View(origin, (*self.steps, Step(kind)), self.is_local)

    def warn_if_outdated(self) -> None:
        """Say once that a derivative has not followed its network's update. Collective."""
        origin = self.origin
        if not origin.parents or self.team.size in origin.warned_teams:
            return
        if any(parent.has_changed for parent in origin.parents):
            origin.warned_teams.add(self.team.size)
            with self.team.together():
                warn(
                    f"This network g comes from {self.derivatives[-1].kind}() of one that has been "
                    "updated since, and it still has the old values. Call g.update(u) for the new "
                    "ones, or use copy.copy(g) to keep the old ones without this warning."
                )

    def local(self) -> View:
        """This rank's part, which follows the origin."""
        return View(self.origin, self.steps, is_local=True)

    def copy(self) -> View:
        """The present values, which no update of this view changes."""
        if self.is_local:
            piecewise = self.on_own_cells(self.origin.piecewise)
            steps = self.steps_on_own_cells
            return View.of(self.partition, piecewise, steps, fault=self.origin.fault)
        return View(replace(self.origin), self.steps)

    def __deepcopy__(self, memo: dict[int, object]) -> View:
        if self.is_local and self.origin.partition.team.size > 1:
            return self.copy()
        return View(deepcopy(self.origin, memo), self.steps, self.is_local)

    def require_series(self) -> Series:
        series = self.series
        if series is None:
            raise InputError(
                "This network is no series. Save with time=, and load that folder with dm.load."
            )
        return series

    def at(self, time: TimeLike) -> View:
        """The same steps from a series' network at `time`. Collective."""
        series = self.require_series()
        snapshot = series.at(time)
        origin = Origin(
            snapshot.partition, snapshot.piecewise, series=series, time=as_time(time).value
        )
        return View(origin, self.steps)

    def kept_at(self, place: int) -> View:
        """The same at one of the saved times, by its place. The last few are kept. Collective."""
        snapshot, _, _, views = self.require_series().kept(place)
        if self.steps not in views:
            views[self.steps] = View.of(snapshot.partition, snapshot.piecewise, self.steps)
        return views[self.steps]

    def warn_if_renumbered(self) -> None:
        """Say that the DOFs of a time are in another order than the series' own. Collective."""
        origin = self.origin
        if self.series is None or origin.time is None:
            return
        own = numbering_of(origin.partition, origin.piecewise)
        last = self.series.last_numbering()
        if last is None or last.mesh != own.mesh:
            return
        with self.team.together():
            if any(own.fields[each.name] != last.fields[each.name] for each in self.source.fields):
                warn(
                    f"The DOFs at time {origin.time!r} are numbered otherwise than those at the "
                    "series' last time, as after a restart on other ranks. For vectors that are "
                    "all in one numbering, use series.dofs_at(times)."
                )

    def update(self, u: Functions) -> None:
        """Give the origin the present values of `u`. Collective."""
        if self.conversion is None:
            raise InputError(
                "A loaded network has no function space to update from. Use convert(u)."
            )
        fields = self.conversion.reader.read(u, self.chosen)
        self.origin.piecewise = self.with_fields(fields)
        self.origin.updates.update(fields.keys())
        self.origin.parents = ()

    def with_fields(self, new: dict[str, Field]) -> Piecewise:
        """What the origin holds, with some `new` fields in place of the old. Collective."""
        assert self.conversion is not None
        fields = [new.get(field.name, field) for field in self.origin.piecewise.fields]
        return self.conversion.hidden.fill(fields)

    def require_dofs(self, of_all_fields: bool = True) -> None:
        """Refuse a view that is not the function of some DOF vectors. It is not collective."""
        if self.derivatives:
            raise InputError(
                "The networks of grad(), div() and curl() have no DOFs. Use those of the network "
                "before differentiation, or interpolate the derivative into a space and convert it."
            )
        self.require_source_dofs(of_all_fields)

    def require_source_dofs(self, of_all_fields: bool = True) -> None:
        """Refuse a `source` whose fields lack DOFs. It is not collective."""
        fields = self.source.fields
        lacking = [field for field in fields if not field.has_dofs]
        if not lacking or (len(lacking) < len(fields) and not of_all_fields):
            return
        field = lacking[0]
        what = f"The field {field.name!r}" if field.name else "This network"
        others = " The other fields have theirs in net[name]." if len(lacking) < len(fields) else ""
        if field.space == EXPRESSION:
            raise InputError(
                f"{what} comes from an expression, which has no DOFs. Interpolate the expression "
                f"into a function space, and convert that Function.{others}"
            )
        if self.origin.conversion is not None:
            raise InputError(
                f"{what} has an element whose map from DOFs misses the values that this DOLFINx "
                "gives; net(x) is not affected. Interpolate the function into a Lagrange or DG "
                f"space.{others}"
            )
        between = " Between two runs of a series, use dofs_at." if self.series else ""
        raise InputError(
            f"{what} has no DOFs. Convert a Function, and assemble or save it without dofs=False; "
            f"release 0.3 and earlier ones kept them only with dofs=True.{between}{others}"
        )
