"""Plain Python arithmetic, run once while a kernel is compiled, to give its vector instructions."""

from collections.abc import Callable
from functools import update_wrapper

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.types.containers import BaseTuple
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from dolfinx_mlp.kernels.jit import Intrinsic
from dolfinx_mlp.kernels.lanes import LANES, VECTOR


def _traced_operator(method: str, *before: str, swapped: bool = False) -> Callable[..., "Traced"]:
    def apply(self: "Traced", other: "Traced | float") -> "Traced":
        pair = (self.value, self.like(other))
        options = {"flags": ("contract",)} if method in ("fadd", "fsub", "fmul") else {}
        emit = getattr(self.builder, method)
        return Traced(self.builder, emit(*before, *(pair[::-1] if swapped else pair), **options))

    return apply


class Traced:
    """Lanes while a kernel is being compiled: arithmetic on them emits instructions."""

    __array_ufunc__ = None

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    __add__ = __radd__ = _traced_operator("fadd")
    __mul__ = __rmul__ = _traced_operator("fmul")
    __sub__ = _traced_operator("fsub")
    __rsub__ = _traced_operator("fsub", swapped=True)
    __truediv__ = _traced_operator("fdiv")
    __rtruediv__ = _traced_operator("fdiv", swapped=True)
    __lt__ = _traced_operator("fcmp_ordered", "<")
    __gt__ = _traced_operator("fcmp_ordered", ">")
    __le__ = _traced_operator("fcmp_ordered", "<=")
    __and__ = _traced_operator("and_")

    def __neg__(self) -> "Traced":
        return Traced(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Traced":
        return (self > -self).where(self, -self)

    @staticmethod
    def like(number: "Traced | float") -> ir.Value:
        return number.value if isinstance(number, Traced) else VECTOR([float(number)] * LANES)

    def where(self, yes: "Traced | float", no: "Traced | float") -> "Traced":
        """`yes` in the lanes where this comparison holds, and `no` elsewhere."""
        return Traced(self.builder, self.builder.select(self.value, self.like(yes), self.like(no)))

    def clip(self, low: float, high: float) -> "Traced":
        """NaN becomes `low`."""
        raised = (self > low).where(self, low)
        return (raised < high).where(raised, high)


class Rows:
    """A flat array as rows of `Traced` lanes."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value) -> None:
        self._builder = builder
        self._data = builder.bitcast(data, VECTOR.as_pointer())

    def _address(self, row: int) -> ir.Value:
        return self._builder.gep(self._data, [cgutils.intp_t(row)])

    def __getitem__(self, row: int) -> Traced:
        return Traced(self._builder, self._builder.load(self._address(row), align=8))

    def __setitem__(self, row: int, lanes: Traced) -> None:
        self._builder.store(lanes.value, self._address(row), align=8)


def traced(function: Callable[[Rows, list[int]], Traced]) -> Callable[..., bool]:
    """For kernels: `function` on an array and the lengths of some tuples, which fix what it emits.

    The result is whether the comparison that it returns holds in any lane.
    """

    @intrinsic
    def call(typing_context: Context, array: Type, tuples: BaseTuple) -> Intrinsic:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: list[ir.Value],
        ) -> ir.Value:
            data = context.make_array(array)(context, builder, arguments[0]).data
            mask = function(Rows(builder, data), [len(each) for each in tuples]).value
            bits = builder.bitcast(mask, ir.IntType(LANES))
            return builder.icmp_unsigned("!=", bits, bits.type(0))

        return numba.boolean(array, tuples), generate

    return update_wrapper(call, function, updated=())
