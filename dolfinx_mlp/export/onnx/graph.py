"""Tensors that record ONNX nodes in place of computing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from onnx import NodeProto, ValueInfoProto, helper, numpy_helper

from dolfinx_mlp.export.ops import RowFunction
from dolfinx_mlp.shapes.mapping import dot

END = 2**62


def _binary(
    kind: str, result: DTypeLike | None = None, swapped: bool = False
) -> Callable[[Value, Value | float], Value]:
    def method(self: Value, other: Value | float) -> Value:
        pair = (self, self.graph.value(other, self.dtype))
        return self.graph.node(kind, pair[::-1] if swapped else pair, result)

    return method


class Value:
    """One edge of a graph. Only a stored array knows its `shape`."""

    def __init__(
        self, graph: Graph, name: str, dtype: DTypeLike, shape: tuple[int, ...] = ()
    ) -> None:
        self.shape = shape
        self.graph = graph
        self.name = name
        self.dtype = np.dtype(dtype)

    __add__ = _binary("Add")
    __sub__ = _binary("Sub")
    __rsub__ = _binary("Sub", swapped=True)
    __mul__ = _binary("Mul")
    __truediv__ = _binary("Div")
    __pow__ = _binary("Pow")
    __and__ = _binary("And")
    __or__ = _binary("Or")
    __lt__ = _binary("Less", bool)
    __le__ = _binary("LessOrEqual", bool)
    __gt__ = _binary("Greater", bool)
    __ge__ = _binary("GreaterOrEqual", bool)

    def __neg__(self) -> Value:
        return self.graph.node("Neg", [self])

    def __abs__(self) -> Value:
        return self.graph.node("Abs", [self])

    def __invert__(self) -> Value:
        return self.graph.node("Not", [self])

    def __getitem__(self, key: Any) -> Value:
        """Integers, plain slices and None, counted from the front or after a leading `...`."""
        keys = key if isinstance(key, tuple) else (key,)
        value = self
        node = self.graph.node
        # In this order no step moves the axes of those after it.
        if keys[0] is Ellipsis:
            steps = list(enumerate(keys[1:], 1 - len(keys)))
        else:
            steps = list(enumerate(keys))[::-1]
        for axis, step in steps:
            if step is None:
                value = node("Unsqueeze", [value, [axis]])
            elif isinstance(step, int):
                value = node("Gather", [value, step], axis=axis)
            elif step != slice(None):
                stop = END if step.stop is None else step.stop
                value = node("Slice", [value, [step.start or 0], [stop], [axis]])
        return value

    def info(self, shape: Sequence[int | str | None]) -> ValueInfoProto:
        """The declaration of this value as a graph's input or output."""
        kind = helper.np_dtype_to_tensor_dtype(self.dtype)
        return helper.make_tensor_value_info(self.name, kind, shape)


class Graph:
    """`ops.Ops` for values of `dtype`, and the nodes made so far."""

    differentiable = False
    follows_points = False
    can_select = True
    steps_together = 1

    def __init__(self, dtype: str) -> None:
        self.dtype = np.dtype(dtype)
        self.nodes: list[NodeProto] = []
        self._numbers = count()

    def value(self, data: Value | ArrayLike, dtype: DTypeLike = np.int64) -> Value:
        """`data` if it is a value, and otherwise a constant of `dtype`."""
        if isinstance(data, Value):
            return data
        tensor = numpy_helper.from_array(np.array(data, dtype))
        return self.node("Constant", [], dtype, value=tensor)

    def node(
        self,
        kind: str,
        inputs: Sequence[Value | ArrayLike],
        dtype: DTypeLike | None = None,
        label: str = "",
        **options: Any,
    ) -> Value:
        """Add a node. Its output is named `label`, and has `dtype` or else its first input's."""
        values = [self.value(data) for data in inputs]
        name = label or f"{kind}_{next(self._numbers)}"
        self.nodes.append(helper.make_node(kind, [v.name for v in values], [name], name, **options))
        return Value(self, name, values[0].dtype if dtype is None else dtype)

    def take(self, table: Value, indices: Value, axis: int = 0) -> Value:
        return self.node("Gather", [table, indices], axis=axis)

    def pick(self, rows: Value, places: Value) -> Value:
        return self.node("GatherElements", [rows, places], axis=1)

    def where(self, condition: Value, yes: Value, no: Value | float) -> Value:
        return self.node("Where", [condition, yes, self.value(no, yes.dtype)], yes.dtype)

    def clip(self, a: Value, top: Value) -> Value:
        return self.node("Min", [self.node("Max", [a, self.value(0, a.dtype)]), top])

    def integer(self, a: Value) -> Value:
        return self._cast(a, np.dtype(np.int32))

    def real(self, a: Value) -> Value:
        return self._cast(a, self.dtype)

    def _cast(self, a: Value, dtype: np.dtype) -> Value:
        kind = helper.np_dtype_to_tensor_dtype(dtype)
        return a if a.dtype == dtype else self.node("Cast", [a], dtype, to=kind)

    def relu(self, a: Value) -> Value:
        return self.node("Relu", [a])

    def linear(self, x: Value, matrix: Value, bias: Value | None = None) -> Value:
        return self.node("Gemm", [x, matrix] + ([] if bias is None else [bias]), transB=1)

    def sqrt(self, a: Value) -> Value:
        return self.node("Sqrt", [a])

    def sum(self, a: Value) -> Value:
        return self.node("ReduceSum", [a, [-1]], keepdims=0)

    def min(self, a: Value) -> Value:
        return self.node("ReduceMin", [a], axes=[-1], keepdims=0)

    def minimum(self, a: Value, b: Value) -> Value:
        return self.node("Min", [a, b])

    def plus_products(self, first: Value, left: Sequence[Value], right: Sequence[Value]) -> Value:
        return first + dot(left, right)

    def columns(self, a: Value, count: int) -> Sequence[Value]:
        rows = self.transpose(a)
        return [rows[j] for j in range(count)]

    def stack(self, parts: Sequence[Value]) -> Value:
        return self.node("Concat", [part[None] for part in parts], axis=0)

    def transpose(self, a: Value) -> Value:
        return self.node("Transpose", [a])

    def weighted_sum(self, weights: Value, basis: Value) -> Value:
        terms = self.node("Transpose", [weights], perm=[1, 2, 0]) * basis
        return self.transpose(self.node("ReduceSum", [terms, [1]], keepdims=0))

    def argmax(self, a: Value) -> Value:
        return self.integer(self.node("ArgMax", [a], np.int64, axis=-1))

    def matvec(self, matrices: Value, vectors: Value, large: bool = False) -> Value:
        # On a GPU, runtimes multiply float32 matrices with fewer digits by default.
        if self.dtype == np.float32 or not large:
            return self.sum(matrices * vectors[..., None, :])
        return self.node("Squeeze", [self.node("MatMul", [matrices, vectors[..., None]]), [-1]])

    def any(self, a: Value) -> Value:
        return self.node("ReduceMax", [self.integer(a)], axes=[-1]) > 0

    def equal(self, a: Value, b: Value) -> Value:
        return self.node("Equal", [a, b], bool)

    def concat(self, parts: Sequence[Value]) -> Value:
        return self.node("Concat", parts, axis=-1)

    def reshape(self, a: Value, shape: tuple[int, ...]) -> Value:
        return self.node("Reshape", [a, shape])

    def spread(self, a: Value, like: Value) -> Value:
        rows = self.node("Shape", [like], np.int64)[:1]
        return self.node("Expand", [a, self.concat([rows, self.value([1])])])

    def constant(self, a: Value) -> Value:
        return a

    def remembered(self, a: Value) -> Value:
        return a

    def transformed(self, matrix: Value, rows: Value) -> Value:
        if self.dtype == np.float32:
            return self.transpose(self.matvec(matrix, rows))
        return self.linear(matrix, rows)

    def repeat(self, count: int, step: Callable[[Value], Value], state: Value) -> Value:
        for _ in range(count):
            state = step(state)
        return state

    def amend(
        self, olds: Sequence[Value], needed: Value, function: RowFunction, rows: Sequence[Value]
    ) -> Sequence[Value]:
        # The first row is always among them, since not every runtime takes tensors without rows.
        others = self.node("NonZero", [needed[1:]], np.int64)[0] + 1
        chosen = self.concat([self.value([0]), others])
        news = function(*(self.take(array, chosen) for array in rows))
        pairs = zip(olds, news, strict=True)
        return [self.node("ScatterElements", [old, chosen, new]) for old, new in pairs]

    def in_chunks(self, function: Callable[[Value], Value], x: Value, size: int) -> Value:
        """A scan over equal chunks, of which there is one even for no points."""
        shape = self.node("Shape", [x], np.int64)
        rows = shape[:1]
        columns = shape[1:]
        some = self.node("Max", [rows, [1]])
        chunks = (some + (size - 1)) / size
        length = (some + chunks - 1) / chunks
        padding = self.concat([self.value([0, 0]), chunks * length - rows, self.value([0])])
        padded = self.node("Pad", [x, padding])
        stacked = self.node("Reshape", [padded, self.concat([chunks, length, columns])])

        outer_nodes = self.nodes
        self.nodes = []
        name = f"chunk_{next(self._numbers)}"
        chunk = Value(self, name, x.dtype)
        result = function(chunk)
        ends = [chunk.info([None, None])], [result.info([None, None])]
        body = helper.make_graph(self.nodes, f"{name}_values", *ends)
        self.nodes = outer_nodes
        scanned = self.node("Scan", [stacked], result.dtype, body=body, num_scan_inputs=1)
        return self.node("Slice", [self.node("Flatten", [scanned], axis=2), [0], rows, [0]])
