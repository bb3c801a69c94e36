"""Any sequence of calls gives DOLFINx's values, with each field judged by its own size.

All ranks draw the same steps, and so every decision here rests on what they all know.
"""

import copy
import pickle
import shutil
import tempfile
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import dolfinx_mlp as dm
from tests.read.test_submeshes import halves
from tests.support.cells import bent, grid, inside, sheared
from tests.support.fem import COMM
from tests.support.tags import LEFT, halved, integral, measure

# These are the warnings that such sequences should give.
pytestmark = [
    pytest.mark.filterwarnings("ignore:This network g comes from grad"),
    pytest.mark.filterwarnings("ignore:The DOFs at time"),
]
# The meshes of one kind can follow each other in a series.
KINDS = {
    "triangles": ("triangle", sheared, 1, "RT"),
    "curved triangles": ("triangle", bent, 2, "N1curl"),
    "pieces": ("quadrilateral", sheared, 1, "RTCF"),
}
NAMES = ("flow", "heat", "slope")
SIZES = st.sampled_from([1e-12, 1e-6, 1.0, 1e9])
STATES = st.fixed_dictionaries({"flow": SIZES, "heat": SIZES})
TIMES = st.integers(0, 4)
# A run's first time and its step. Beside the last two times, a step is as small as rounding.
CLOCKS = st.sampled_from([(0, 0.1), (1798132645, 1 / 64), (-1e10, 0.125)])


class World:
    """Fields on one mesh and one communicator. Each is a fixed shape times a size."""

    def __init__(self, kind, n, comm):
        cell, move, degree, family = KINDS[kind]
        parent = grid(cell, n, move, degree, comm=comm)
        self.domains = halves(parent, 0.7) if kind == "pieces" else [parent]
        self.tags = None if kind == "pieces" else halved(parent)
        self.mixed, self.heat = [], []
        for extra, domain in enumerate(self.domains):
            parts = [element("P", cell, 1), element(family, cell, 2)]
            w = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, mixed_element(parts)))
            w.sub(1).interpolate(lambda x: np.array([np.sin(3 * x[1]), x[0] * x[1]]))
            heat = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("P", 2 + extra)))
            heat.interpolate(lambda x, extra=extra: extra + np.cos(2 * x[0] + x[1]))
            self.mixed.append((w, w.x.array.copy()))
            self.heat.append((heat, heat.x.array.copy()))
        self.pieces = {
            "flow": [w.sub(1) for w, _ in self.mixed],
            "heat": [heat for heat, _ in self.heat],
            "slope": [ufl.grad(heat) for heat, _ in self.heat],
        }

    def fields(self, sizes):
        for name, functions in (("flow", self.mixed), ("heat", self.heat)):
            for function, shape in functions:
                function.x.array[:] = sizes[name] * shape
        return self.pieces

    def convert(self, sizes):
        return dm.convert(self.fields(sizes), tags=self.tags)


@cache
def world(kind, n, is_alone):
    return World(kind, n, MPI.COMM_SELF if is_alone else COMM)


@cache
def reference(kind, n):
    """Points mapped forward, and DOLFINx's fields and gradients there, at size 1."""
    alone = world(kind, n, True)
    values = {}
    for name, pieces in alone.fields({"flow": 1, "heat": 1}).items():
        for is_gradient in (False, True):
            expressions = [ufl.grad(piece) if is_gradient else piece for piece in pieces]
            samples = list(map(inside, alone.domains, expressions))
            values[name, is_gradient] = np.concatenate([found for _, found in samples])
    return np.concatenate([x for x, _ in samples])[COMM.rank :: COMM.size], values


@cache
def area_of(kind, n):
    domains = world(kind, n, True).domains
    forms = [dolfinx.fem.form(1.0 * ufl.dx(domain=domain)) for domain in domains]
    return sum(map(dolfinx.fem.assemble_scalar, forms))


@cache
def left_area_of(kind, n):
    alone = world(kind, n, True)
    return integral(1.0 * measure("dx", *alone.domains, alone.tags[0], 2)(LEFT), *alone.domains)


def sizes_of(state):
    return state | {"slope": state["heat"]}


@dataclass
class Held:
    """A network or a probe, and what it should give. Those that follow each other share `sizes`."""

    thing: object
    n: int
    sizes: dict
    name: str | None = None
    is_gradient: bool = False
    is_live: bool = False
    is_spread: bool = True
    series: dict | None = None
    is_blend: bool = False

    @property
    def has_dofs(self):
        return not (self.is_gradient or self.is_blend)


class Sequences(RuleBasedStateMachine):
    @initialize(kind=st.sampled_from(list(KINDS)), state=STATES, clock=CLOCKS)
    def convert(self, kind, state, clock):
        self.kind, self.saved = kind, {}
        self.start, self.step = clock
        self.folder = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
        self.held = []
        self.convert_anew(2, state)

    def teardown(self):
        COMM.barrier()
        if COMM.rank == 0 and hasattr(self, "folder"):
            shutil.rmtree(self.folder)

    def keep(self, held):
        self.held = [*self.held[-5:], held]

    def pick(self, data, suits=lambda held: True):
        """One of the networks that suit, or None."""
        fitting = [h for h in self.held if not isinstance(h.thing, dm.Probe) and suits(h)]
        return data.draw(st.sampled_from(fitting)) if fitting else None

    def like(self, held, thing, **changes):
        self.keep(Held(**vars(held) | {"thing": thing} | changes))

    def assert_right(self, found, n, sizes, name, is_gradient):
        values = reference(self.kind, n)[1]
        start = 0
        for each in NAMES if name is None else [name]:
            expected = sizes[each] * values[each, is_gradient]
            own = expected[COMM.rank :: COMM.size].reshape(len(found), -1)
            gaps = found.reshape(len(found), -1)[:, start : start + own.shape[1]] - own
            assert np.abs(gaps).max() <= 1e-11 * np.abs(expected).max(), each
            start += own.shape[1]

    @invariant()
    def all_give_dolfinx_s_values(self):
        for held in self.held:
            is_probe = isinstance(held.thing, dm.Probe)
            found = held.thing() if is_probe else held.thing(reference(self.kind, held.n)[0])
            self.assert_right(found, held.n, held.sizes, held.name, held.is_gradient)

    @rule(n=st.sampled_from([2, 3]), state=STATES)
    def convert_anew(self, n, state):
        net = world(self.kind, n, False).convert(state)
        self.keep(Held(net, n, sizes_of(state), is_live=True))

    @rule(data=st.data(), state=STATES, is_alone=st.booleans())
    def update(self, data, state, is_alone):
        if held := self.pick(data, lambda held: held.is_live):
            fields = world(self.kind, held.n, False).fields(state)
            if is_alone and held.name:
                held.thing.update(fields[held.name])
                held.sizes[held.name] = sizes_of(state)[held.name]
            else:
                held.thing.update(fields)
                held.sizes.update(sizes_of(state))

    @rule(data=st.data(), name=st.sampled_from(NAMES))
    def field(self, data, name):
        if held := self.pick(data, lambda held: not (held.name or held.is_gradient)):
            self.like(held, held.thing[name], name=name)

    @rule(data=st.data())
    def gradient(self, data):
        if held := self.pick(data, lambda held: not held.is_gradient):
            self.like(held, held.thing.grad(), is_gradient=True, sizes=dict(held.sizes))

    @rule(data=st.data(), state=STATES)
    def probe(self, data, state):
        if held := self.pick(data):
            probe = held.thing.probe(reference(self.kind, held.n)[0])
            self.like(held, probe)
            if held.is_live:
                found = probe(world(self.kind, held.n, False).fields(state))
                self.assert_right(found, held.n, sizes_of(state), held.name, held.is_gradient)

    @rule(data=st.data())
    def integrate_and_locate(self, data):
        if held := self.pick(data):
            points, weights = held.thing.quadrature(2)
            area = COMM.allreduce(weights.sum()) if held.is_spread else weights.sum()
            assert area == pytest.approx(area_of(self.kind, held.n), rel=1e-12)
            assert (held.thing.locate(points) >= 0).all()
            if self.kind != "pieces":
                weights = held.thing.part(LEFT).quadrature(2).weights
                area = COMM.allreduce(weights.sum()) if held.is_spread else weights.sum()
                assert area == pytest.approx(left_area_of(self.kind, held.n), rel=1e-12)

    @precondition(lambda self: self.kind != "pieces")
    @rule(data=st.data(), name=st.sampled_from(["flow", "heat"]))
    def interpolate_and_replace(self, data, name):
        if held := self.pick(data, lambda held: held.has_dofs and not held.name):
            net = held.thing[name].assemble()
            tripled = net.replace(dofs=3 * net.dofs, nodes=net.mesh.nodes)
            sizes = held.sizes | {name: 3 * held.sizes[name]}
            self.keep(Held(tripled, held.n, sizes, name, is_spread=False))
            if name == "heat":
                points, matrix = net.interpolation()
                gaps = matrix @ net(points) - net.dofs
                assert np.abs(gaps).max() <= 1e-12 * held.sizes[name]

    @rule(data=st.data(), how=st.sampled_from(["copy", "deepcopy", "pickle", "assemble", "file"]))
    def duplicate(self, data, how):
        held = self.pick(data)
        if held is None:
            return
        net, plain = held.thing, {"sizes": dict(held.sizes), "is_live": False, "series": None}
        if how == "file":
            folder = self.folder / "plain"
            self.on_its_ranks(held, lambda: net.save(folder))
            self.like(held, dm.load(folder, COMM), is_spread=True, **plain)
        elif how == "copy":
            self.like(held, copy.copy(net), sizes=dict(held.sizes))
        elif held.is_spread and (how == "assemble" or COMM.size > 1):
            self.like(held, net.assemble(), is_spread=False, **plain | {"series": held.series})
        elif how == "deepcopy":
            self.like(held, copy.deepcopy(net), sizes=dict(held.sizes))
        else:
            self.like(held, pickle.loads(pickle.dumps(net)), **plain | {"series": held.series})

    def on_its_ranks(self, held, save):
        COMM.barrier()
        if held.is_spread or COMM.rank == 0:
            with warnings.catch_warnings(action="ignore"):
                save()
        COMM.barrier()

    def snapshot(self, held, step, drop_later):
        new_mesh = held.n not in [n for n, _ in self.saved.values()]
        # The same time comes as a product or as a sum.
        time = self.start + self.step * step
        if len(self.saved) % 2:
            time = np.cumsum([self.start, *[self.step] * step])[-1]
        options = {"time": time, "drop_later": drop_later, "new_mesh": new_mesh}
        self.on_its_ranks(held, lambda: held.thing.save(self.folder / "series", **options))
        self.saved = {k: v for k, v in self.saved.items() if k < step or not drop_later}
        self.saved[step] = (held.n, dict(held.sizes))
        # An open series keeps the times that it had, and reads what is there now.
        for each in self.held:
            each.series = each.series and {k: v for k, v in self.saved.items() if k in each.series}
            each.series = None if drop_later or step not in (each.series or ()) else each.series

    @rule(data=st.data(), step=TIMES, drop_later=st.booleans())
    def save(self, data, step, drop_later):
        if held := self.pick(data, lambda held: not (held.name or held.is_gradient)):
            self.snapshot(held, step, drop_later)

    @rule(n=st.sampled_from([2, 3]), state=STATES, step=TIMES)
    def restart_on_one_rank(self, n, state, step):
        net = world(self.kind, n, True).convert(state)
        self.snapshot(Held(net, n, sizes_of(state), is_spread=False), step, drop_later=False)

    @precondition(lambda self: self.saved and self.kind != "pieces")
    @rule(data=st.data(), step=TIMES, is_spread=st.booleans())
    def restart_from_the_folder(self, data, step, is_spread):
        saved_step = data.draw(st.sampled_from(sorted(self.saved)))
        n, sizes = self.saved[saved_step]
        comm = COMM if is_spread else MPI.COMM_SELF
        state = dm.load(self.folder / "series", comm).at(self.start + self.step * saved_step)
        domain, *tags = state.to_mesh(comm)
        fields = {name: state[name].to_function(domain) for name in ("flow", "heat")}
        fields["slope"] = ufl.grad(state["heat"].to_function(domain))
        fields["slope"].ufl_operands[0].x.array[:] *= sizes["slope"] / sizes["heat"]
        held = Held(dm.convert(fields, tags=tags), n, dict(sizes), is_spread=is_spread)
        self.keep(held)
        self.snapshot(held, step, drop_later=False)

    @precondition(lambda self: self.saved)
    @rule(is_spread=st.booleans())
    def load(self, is_spread):
        series = dm.load(self.folder / "series", COMM if is_spread else None)
        steps = (series.times - self.start) / self.step
        assert steps == pytest.approx(sorted(self.saved))
        n, sizes = self.saved[max(self.saved)]
        self.keep(Held(series, n, dict(sizes), is_spread=is_spread, series=dict(self.saved)))

    @precondition(lambda self: any(held.series for held in self.held))
    @rule(data=st.data(), share=st.sampled_from([0, 0.25]))
    def at(self, data, share):
        held = self.pick(data, lambda held: held.series)
        if held is None:
            return
        steps = sorted(held.series)
        before = data.draw(st.sampled_from(steps))
        after = steps[min(steps.index(before) + 1, len(steps) - 1)] if share else before
        (n, one), (other_n, other) = held.series[before], held.series[after]
        time = self.start + self.step * (before + share * (after - before))
        if n != other_n:
            with pytest.raises(dm.Error, match="different meshes"):
                held.thing.at(time)
            return
        sizes = {name: (1 - share) * one[name] + share * other[name] for name in NAMES}
        self.like(held, held.thing.at(time), n=n, sizes=sizes, is_blend=before != after)
        found = held.thing(reference(self.kind, n)[0], time=time)
        self.assert_right(found, n, sizes, held.name, held.is_gradient)
        if self.kind != "pieces" and n == held.n and held.has_dofs and not held.name:
            heat = held.thing["heat"].assemble()
            found = heat.replace(dofs=heat.dofs_at(time))(reference(self.kind, n)[0])
            self.assert_right(found, n, sizes, "heat", is_gradient=False)
        probe = held.thing.probe(reference(self.kind, n)[0]).at(time)
        self.assert_right(probe(), n, sizes, held.name, held.is_gradient)


TestSequences = Sequences.TestCase
# Ranks that shrank a failure would each take a way of their own.
TestSequences.settings = settings(
    max_examples=25 if COMM.size == 1 else 12,
    stateful_step_count=25,
    phases=list(Phase) if COMM.size == 1 else [Phase.generate],
)
