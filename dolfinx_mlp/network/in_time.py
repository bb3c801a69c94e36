"""A series as a function of time: its values at points that each have a time of their own."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.errors import InputError, SizeError
from dolfinx_mlp.evaluate.observation import with_source_dofs
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.points import Query
from dolfinx_mlp.evaluate.sites import query_among, values_among
from dolfinx_mlp.export.clock import History
from dolfinx_mlp.limits import check_memory
from dolfinx_mlp.network.view import View
from dolfinx_mlp.store.series.renumbering import Renumbering
from dolfinx_mlp.store.series.times import TimeLike, Timeline, as_time, as_times
from dolfinx_mlp.tables import Piecewise
from dolfinx_mlp.tables.space import dof_vector


def values_in_time(view: View, query: Query, time: TimeLike | ArrayLike, gradient: bool) -> Array:
    """The values or gradients of a series at a user's points and times. Collective."""
    timeline = view.require_series().timeline
    team = view.team
    description = view.partition.tables.description

    def of_snapshot(place: int, rows: Array | None = None) -> Array:
        snapshot = view.kept_at(place)
        # The points were checked for the last mesh, and this one may have more dimensions.
        if snapshot.partition.tables.description.dim != description.dim:
            query_among(snapshot.partition, query.points, query.outside, query.within)
        # A fill value must not be blended, so it goes in at the end.
        return values_among(snapshot.partition, snapshot.evaluator, query.unfilled(rows), gradient)

    # An ODE solver makes thousands of such calls, whose time is all in getting to the kernels.
    if team.size == 1 and isinstance(time, float):
        place, share = timeline.bracket(as_time(time))
        values = of_snapshot(place)
        if share:
            values = (1 - share) * values + share * of_snapshot(place + 1)
        if query.outside is np.nan:
            return values
    else:
        with team.together():
            query, places, shares = _brackets(timeline, query, time)
        count = len(query.points)
        axes = (description.dim,) if gradient else ()
        shape = (count, *view.outline.value_shape, *axes)
        values = np.zeros(shape, complex if view.outline.is_complex else float)
        between = np.flatnonzero(shares)
        rows = np.concatenate([np.arange(count), between])
        needed = np.concatenate([places, places[between] + 1])
        weights = np.concatenate([1 - shares, shares[between]]).reshape(-1, *[1] * (len(shape) - 1))
        order = np.argsort(needed, kind="stable")
        ends = np.searchsorted(needed[order], np.arange(len(timeline.times) + 1))
        for place in sorted(set().union(*team.gather(np.unique(needed).tolist(), None))):
            own = order[ends[place] : ends[place + 1]]
            values[rows[own]] += weights[own] * of_snapshot(place, rows[own])
        values = values.reshape(query.leading + shape[1:])

    rows_of_values = values.reshape(len(query.points), -1 if len(query.points) else 1)
    missing = np.flatnonzero(np.isnan(rows_of_values[:, 0]))
    with team.together():
        query.refuse(missing)
    return query.filled(rows_of_values, missing).reshape(values.shape)


def _brackets(
    timeline: Timeline, query: Query, time: TimeLike | ArrayLike
) -> tuple[Query, Array, Array]:
    """The `query` with a point for each time, and `Timeline.brackets` for each point."""
    leading = query.leading
    times, is_single = as_times(time)
    if times.ndim and times.shape != leading:
        if leading:
            raise InputError(
                f"time must be one number, or have the shape {leading} of the points, not "
                f"{times.shape}. For all points at each of several times, use probe.history()."
            )
        query = query._replace(points=query.points.repeat(times.size, axis=0), leading=times.shape)
    places, shares = timeline.brackets(times.ravel(), is_single)
    count = len(query.points)
    return query, np.broadcast_to(places, count), np.broadcast_to(shares, count)


def dofs_at(view: View, time: TimeLike | ArrayLike) -> Array:
    """See `Network.dofs_at`."""
    timeline = view.require_series().timeline
    view.require_dofs()
    times, is_single = as_times(time, "times")
    places, shares = timeline.brackets(times.ravel(), is_single)
    vectors = _blank_vectors(view, times.size, "Ask for fewer")
    way_out = (
        "Ask at(time).dofs_at for the times that are like it, or interpolate it with "
        "interpolation()"
    )
    needed = np.union1d(places, places[shares > 0] + 1).tolist()
    for place, vector in _vectors_of(view, needed, view, way_out):
        at_place = np.flatnonzero(places == place)
        vectors[at_place] += (1 - shares[at_place, None]) * vector
        just_before = np.flatnonzero((places == place - 1) & (shares > 0))
        vectors[just_before] += shares[just_before, None] * vector
    return vectors.reshape(*times.shape, vectors.shape[1])


def exported_series(view: View) -> tuple[Piecewise, History]:
    """A function of one vector, and that vector at all times."""
    timeline = view.require_series().timeline
    count = len(timeline.times)
    # A blend between two runs has no vector, so all times take the numbering of the last.
    last = view.kept_at(count - 1)
    way_out = "Export at(time) for single times, or save the times that you need as a new series"
    vectors = _blank_vectors(last, count, way_out)
    if vectors.view(np.float64).size >= 2**31:
        raise SizeError(f"This series is beyond the 32-bit indices of an export. {way_out}.")
    for place, vector in _vectors_of(view, range(count), last, way_out):
        vectors[place] = vector
    history = History(timeline.times, timeline.limits(), vectors)
    return with_source_dofs(last.source, view.derivatives), history


def _blank_vectors(view: View, count: int, way_out: str) -> Array:
    """Zeros `(count, DOFs)`."""
    own = view.source
    dof_count = sum(field.dof_map.dof_count for field in own.fields if field.dof_map)
    check_memory(16 * count * dof_count, f"The DOFs of {count:,} times", way_out)
    return np.zeros((count, dof_count), complex if own.has_complex_dofs else float)


def _vectors_of(
    series: View, places: Iterable[int], numbering: View, way_out: str
) -> Iterator[tuple[int, Array]]:
    """Each of the `places` of a `series`, with its snapshot's vector in a view's `numbering`."""
    renumberings: dict[Partition, Renumbering] = {}
    for place in places:
        snapshot = series.kept_at(place)
        other = snapshot.source
        if snapshot.partition is numbering.partition:
            yield place, dof_vector(other)
            continue
        try:
            if snapshot.partition not in renumberings:
                renumberings = {snapshot.partition: Renumbering(numbering.source, other.tables)}
            vector = renumberings[snapshot.partition](other.fields)
        except InputError as error:
            time = series.require_series().times[place].item()
            raise InputError(
                f"The snapshot at time {time!r} has no DOFs in this numbering: {error}. {way_out}."
            ) from None
        yield place, vector
