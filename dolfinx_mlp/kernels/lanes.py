"""Eight float64 numbers as one value in a kernel, with `+`, `-` and `*` lane by lane.

LLVM keeps such a value in vector registers of whatever width the processor has. Positions are flat,
in C-ordered arrays, and are not checked.
"""

import operator
from collections.abc import Callable

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.kernels.interpreter import STAND_INS
from dolfinx_mlp.kernels.jit import Intrinsic, address_of

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class LanesType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


def _pack(builder: ir.IRBuilder, numbers: list[ir.Value]) -> ir.Value:
    vector = VECTOR(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


@intrinsic
def spread(typing_context: Context, number: Type) -> Intrinsic:
    """`number` in every lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        return _pack(builder, [context.cast(builder, arguments[0], number, numba.float64)] * LANES)

    return lanes(number), generate


@intrinsic
def load(typing_context: Context, array: Type, position: Type) -> Intrinsic:
    """The entries of `array` from `position` on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        address = address_of(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, VECTOR.as_pointer()), align=8)

    return lanes(array, position), generate


@intrinsic
def store(typing_context: Context, array: Type, position: Type, vector: Type) -> Intrinsic:
    """Set the entries of `array` from `position` on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> None:
        address = address_of(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, VECTOR.as_pointer()), align=8)

    return numba.void(array, position, vector), generate


@intrinsic
def gather(typing_context: Context, array: Type, position: Type, offsets: Type) -> Intrinsic:
    """The entries of `array` at `position` plus each of a tuple of `offsets`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        address = address_of(context, builder, signature, arguments)
        steps = cgutils.unpack_tuple(builder, arguments[2])
        return _pack(builder, [builder.load(builder.gep(address, [step])) for step in steps])

    return lanes(array, position, offsets), generate


@intrinsic
def row_starts(typing_context: Context, rows: Type, position: Type, length: Type) -> Intrinsic:
    """The `offsets` of the `rows` from `position` on, in a table whose rows have `length`.

    A negative row stands for row 0.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        address = address_of(context, builder, signature, arguments)
        width = context.cast(builder, arguments[2], length, numba.intp)
        starts = []
        for lane in range(LANES):
            row = builder.load(builder.gep(address, [cgutils.intp_t(lane)]))
            row = builder.select(cgutils.is_neg_int(builder, row), row.type(0), row)
            starts.append(builder.mul(builder.zext(row, cgutils.intp_t), width))
        return context.make_tuple(builder, signature.return_type, starts)

    return numba.types.UniTuple(numba.intp, LANES)(rows, position, length), generate


@intrinsic
def where_positive(typing_context: Context, test: Type, vector: Type) -> Intrinsic:
    """`vector` in the lanes where `test` is above zero, and zero elsewhere."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        positive = builder.fcmp_ordered(">", arguments[0], VECTOR(None))
        return builder.select(positive, arguments[1], VECTOR(None))

    return lanes(test, vector), generate


@intrinsic
def clipped(typing_context: Context, vector: Type, low: Type, high: Type) -> Intrinsic:
    """`vector`, kept between `low` and `high` lane by lane. It is NaN where `high` is."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        value, lowest, highest = arguments
        raised = builder.select(builder.fcmp_ordered(">", value, lowest), value, lowest)
        return builder.select(builder.fcmp_ordered("<", raised, highest), raised, highest)

    return lanes(vector, low, high), generate


@intrinsic
def any_positive(typing_context: Context, vector: Type) -> Intrinsic:
    """Whether some lane is above zero."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        positive = builder.fcmp_ordered(">", arguments[0], VECTOR(None))
        bits = builder.bitcast(positive, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return numba.boolean(vector), generate


def aligned(count: int) -> Array:
    """Zeros for `count` vectors. One that straddles two cache lines is slow to store and load."""
    words = np.zeros(LANES * (count + 1))
    return words[-(words.ctypes.data // 8) % LANES :][: LANES * count]


def _define(operators: tuple[Callable[..., object], ...], instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Context, left: Type, right: Type) -> Intrinsic:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: list[ir.Value],
        ) -> ir.Value:
            return getattr(builder, instruction)(*arguments)

        return lanes(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        return (lambda left, right: apply(left, right)) if left == right == lanes else None

    for function in operators:
        overload(function)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")


STAND_INS.update(
    {
        spread: lambda number: np.full(LANES, number, float),
        load: lambda array, position: array.ravel()[position : position + LANES].copy(),
        store: lambda array, position, vector: np.copyto(
            array[position : position + LANES], vector
        ),
        gather: lambda array, position, offsets: array.take(position + offsets),
        row_starts: lambda rows, first, length: (
            rows[first : first + LANES].clip(min=0) * np.int64(length)
        ),
    }
)
