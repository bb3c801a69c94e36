"""Tensors that record ONNX nodes in place of computing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from onnx import helper, numpy_helper

END = 2**62


def _binary(kind: str, result: Any = None, swapped: bool = False) -> Callable[[Value, Any], Value]:
    def method(self: Value, other: Any) -> Value:
        pair = (self, self.graph.value(other, self.dtype))
        return self.graph.node(kind, pair[::-1] if swapped else pair, result)

    return method


class Value:
    """One edge of a graph."""

    def __init__(self, graph: Graph, name: str, dtype: Any) -> None:
        self.graph, self.name, self.dtype = graph, name, np.dtype(dtype)

    __add__, __sub__, __mul__, __truediv__ = map(_binary, ("Add", "Sub", "Mul", "Div"))
    __pow__ = _binary("Pow")
    __and__, __or__, __rsub__ = _binary("And"), _binary("Or"), _binary("Sub", swapped=True)
    __lt__, __le__ = _binary("Less", bool), _binary("LessOrEqual", bool)
    __gt__, __ge__ = _binary("Greater", bool), _binary("GreaterOrEqual", bool)

    def __neg__(self) -> Value:
        return self.graph.node("Neg", [self])

    def __abs__(self) -> Value:
        return self.graph.node("Abs", [self])

    def __invert__(self) -> Value:
        return self.graph.node("Not", [self])

    def __getitem__(self, key: Any) -> Value:
        """Integers, plain slices and None, counted from the front or after a leading `...`."""
        keys, value, node = key if isinstance(key, tuple) else (key,), self, self.graph.node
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

    def info(self, shape: Sequence[int | str | None]) -> Any:
        """The declaration of this value as a graph's input or output."""
        kind = helper.np_dtype_to_tensor_dtype(self.dtype)
        return helper.make_tensor_value_info(self.name, kind, shape)


class Graph:
    """`ops.Ops` for values of `dtype`, and the nodes made so far."""

    differentiable, fuses = False, False

    def __init__(self, dtype: str) -> None:
        self.dtype, self._numbers = np.dtype(dtype), count()
        self.nodes: list[Any] = []

    def value(self, data: Any, dtype: Any = np.int64) -> Value:
        """`data` if it is a value, and otherwise a constant of `dtype`."""
        if isinstance(data, Value):
            return data
        tensor = numpy_helper.from_array(np.array(data, dtype))
        return self.node("Constant", [], dtype, value=tensor)

    def node(
        self, kind: str, inputs: Sequence[Any], dtype: Any = None, label: str = "", **options: Any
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

    def constant(self, a: Value) -> Value:
        return a

    def in_chunks(self, function: Callable[[Value], Value], x: Value, size: int) -> Value:
        """A scan over equal chunks, of which there is one even for no points."""
        shape = self.node("Shape", [x], np.int64)
        rows, columns = shape[:1], shape[1:]
        some = self.node("Max", [rows, [1]])
        chunks = (some + (size - 1)) / size
        length = (some + chunks - 1) / chunks
        padding = self.concat([self.value([0, 0]), chunks * length - rows, self.value([0])])
        padded = self.node("Pad", [x, padding])
        stacked = self.node("Reshape", [padded, self.concat([chunks, length, columns])])

        outer, self.nodes = self.nodes, []
        chunk = Value(self, "chunk", x.dtype)
        ends = [chunk.info([None, None])], [function(chunk).info([None, None])]
        body, self.nodes = helper.make_graph(self.nodes, "chunk_values", *ends), outer
        scanned = self.node("Scan", [stacked], body=body, num_scan_inputs=1)
        return self.node("Slice", [self.node("Flatten", [scanned], axis=2), [0], rows, [0]])
