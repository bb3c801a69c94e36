"""The ONNX file."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import DTypeLike
from onnx import ModelProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from dolfinx_mlp.arrays import Array, PathName
from dolfinx_mlp.errors import InputError, InputTypeError, NotFoundError, StorageError
from dolfinx_mlp.export.clock import History
from dolfinx_mlp.export.onnx.graph import END, Graph, Value
from dolfinx_mlp.export.perceptron import build_perceptron
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.export.program import Program, Time, build_program
from dolfinx_mlp.layers.matrices import Matrices
from dolfinx_mlp.tables import Piecewise

OPSET = 17
IR_VERSION = 8
# Protobuf's own limit is 2 GB, but a model held in one message is copied several times on loading.
EMBEDDED_BYTES = 2**26
# Shape inference cannot read external data, and small arrays are not worth a page of their own.
SMALL_BYTES = 2**12
# Runtimes can map arrays into memory if they start at a multiple of this.
ALIGNMENT = 2**16


def write_model(
    piecewise: Piecewise,
    path: PathName,
    routed: bool,
    dtype: DTypeLike,
    outside: float,
    history: History | None,
) -> None:
    """Write the model to `path`, and if it is large, its arrays to `path` + ".data"."""
    file = _checked_path(path, piecewise.is_complex)
    name = read_dtype(dtype)
    program, arrays = build_program(piecewise, routed, name, False, outside, history)
    _store(_make_model(program, arrays, name), arrays, file)


def write_perceptron(matrices: Matrices, path: PathName, dense: bool) -> None:
    """As `write_model`, for the literal network."""
    file = _checked_path(path, np.iscomplexobj(matrices.W3))
    graph = Graph("float64")
    dim = matrices.W1.shape[1]
    steps, arrays = build_perceptron(matrices, dense)
    x = Value(graph, "x", "float64")
    u = graph.node("Identity", [steps(graph, _as_values(graph, arrays), x)], label="u")
    output_count = len(matrices.W3) - 1 if matrices.divides else len(matrices.W3)
    model = _model_of(graph, [x.info(["n", dim])], [u.info(["n", output_count])], (dim,))
    _store(model, arrays, file)


def _as_values(graph: Graph, arrays: dict[str, Array]) -> dict[str, Value]:
    return {name: Value(graph, name, array.dtype, array.shape) for name, array in arrays.items()}


def _checked_path(path: PathName, is_complex: bool) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must name a file, not {path!r}.")
    path = Path(path)
    if is_complex:
        raise InputError(
            "ONNX has no complex arithmetic. Convert ufl.real(u) and ufl.imag(u) and export each, "
            "or use to_torch() or to_jax()."
        )
    if not path.parent.is_dir():
        raise NotFoundError(f"Cannot write {path}: there is no folder {path.parent}. Create it.")
    if path.is_dir():
        raise StorageError(f"Cannot write {path}: it is a folder. Name a file, such as u.onnx.")
    return path


def _store(model: ModelProto, arrays: dict[str, Array], path: Path) -> None:
    used = set(_inputs(model.graph.node))
    arrays = {name: array for name, array in arrays.items() if name in used}
    try:
        _write(model, arrays, path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror}. Choose another path."
        ) from error


def _make_model(program: Program, arrays: dict[str, Array], dtype: str) -> ModelProto:
    graph = Graph(dtype)
    columns = program.columns
    x = Value(graph, "x", dtype)
    tables = _as_values(graph, arrays)
    points = x if len(columns) == 1 else _with_padding(graph, x, tables["centre"], columns)
    single = dtype == "float32"

    inputs = [x.info(["n", columns[0] if len(columns) == 1 else "columns"])]
    if program.clock is None:
        values = program.run(graph, tables, points, columns[-1], single)
    else:
        t = Value(graph, "t", dtype)
        inputs.append(t.info(["times"]))
        time = Time(graph.reshape(t, (-1,)), single)
        values = program.run_in_time(graph, tables, points, columns[-1], single, time)
    u = graph.node("Reshape", [values, (-1, *program.value_shape)], label="u")
    outputs = [u.info(["n", *program.value_shape])]
    # Without a NaN to mark them, the points outside need an output of their own.
    if program.outside is not None:
        inside = program.contains(graph, tables, points, columns[-1], single)
        outputs.append(graph.node("Reshape", [inside, (-1,)], label="contains").info(["n"]))
    return _model_of(graph, inputs, outputs, columns)


def _model_of(
    graph: Graph,
    inputs: list[ValueInfoProto],
    outputs: list[ValueInfoProto],
    columns: tuple[int, ...],
) -> ModelProto:
    return helper.make_model(
        helper.make_graph(graph.nodes, "finite_element_function", inputs, outputs),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="dolfinx-mlp",
        doc_string=f"x holds one point in each row, in {' or '.join(map(str, columns))} columns.",
    )


def _with_padding(graph: Graph, x: Value, centre: Value, columns: tuple[int, ...]) -> Value:
    """`x` with all the columns that it may have; those it lacks lie in the mesh's plane."""
    shape = graph.node("Shape", [x], np.int64)
    # A graph cannot raise, but a runtime names the node whose index is out of range.
    label = f"x_must_have_{'_or_'.join(map(str, columns))}_columns"
    allowed = graph.value([0 if width in columns else 1 for width in range(columns[-1] + 2)])
    wrong = graph.take(allowed, graph.node("Min", [shape[1:], [columns[-1] + 1]]))
    width = shape[1:] + graph.node("Gather", [[0], wrong], label=label)
    levels = graph.node("Slice", [centre, width, [END]])
    filler = graph.node("Expand", [levels, graph.concat([shape[:1], columns[-1] - width])])
    return graph.concat([x, filler])


def _inputs(nodes: Iterable[NodeProto]) -> Iterator[str]:
    for node in nodes:
        yield from node.input
        for attribute in node.attribute:
            yield from _inputs(attribute.g.node)


def _write(model: ModelProto, arrays: dict[str, Array], path: Path) -> None:
    data_path = path.with_name(path.name + ".data")
    large = sum(array.nbytes for array in arrays.values()) > EMBEDDED_BYTES
    with ExitStack() as files:
        file = files.enter_context(_replacing(path))
        data = files.enter_context(_replacing(data_path)) if large else None
        for name, array in arrays.items():
            if data is None or array.nbytes <= SMALL_BYTES:
                model.graph.initializer.append(numpy_helper.from_array(array, name))
            else:
                model.graph.initializer.append(_external(name, array, data, data_path.name))
        file.write(model.SerializeToString())
        file.flush()


def _external(name: str, array: Array, data: BinaryIO, location: str) -> TensorProto:
    offset = data.seek(-(-data.tell() // ALIGNMENT) * ALIGNMENT)
    data.write(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
    kind = helper.np_dtype_to_tensor_dtype(array.dtype)
    tensor = TensorProto(
        name=name, dims=array.shape, data_type=kind, data_location=TensorProto.EXTERNAL
    )
    for key, value in (("location", location), ("offset", offset), ("length", array.nbytes)):
        tensor.external_data.add(key=key, value=str(value))
    return tensor


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
