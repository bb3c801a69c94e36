"""Time one export of the network in a folder, for `benchmarks.exports`. It needs no DOLFINx."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import dolfinx_mlp as dm
from benchmarks.measure import best_times, peak_bytes, timed

Runner = Callable[[np.ndarray], np.ndarray]


def _torch(net: dm.Network, folder: Path, wrap: Callable[[Any], Any] = lambda m: m) -> Runner:
    import torch

    torch.set_num_threads(1)
    model = wrap(net.to_torch())
    return torch.no_grad()(lambda x: model(torch.from_numpy(x)).numpy())


def _compiled_torch(net: dm.Network, folder: Path) -> Runner:
    import torch

    return _torch(net, folder, torch.compile)


def _jax(net: dm.Network, folder: Path) -> Runner:
    import jax

    jax.config.update("jax_enable_x64", True)
    function = net.to_jax()
    return lambda x: np.asarray(function(x))


def _onnx(net: dm.Network, folder: Path) -> Runner:
    import onnxruntime

    net.to_onnx(folder / "u.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "u.onnx", options)
    return lambda x: session.run(["u"], {"x": x})[0]


RUNNERS = {"PyTorch": _torch, "torch.compile": _compiled_torch, "JAX": _jax, "ONNX": _onnx}


def main(runner: str, folder: Path) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    net, x = dm.load(folder / "u.mlp"), np.load(folder / "x.npy")
    exporting, run = timed(lambda: RUNNERS[runner](net, folder))
    first_call, values = timed(lambda: run(x))
    np.save(folder / "values.npy", values)
    seconds = best_times({runner: lambda: run(x)}, rounds=3)[runner]
    set_up = exporting + first_call - seconds
    print(json.dumps({"set_up": set_up, "seconds": seconds, "peak_bytes": peak_bytes()}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
