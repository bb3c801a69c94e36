"""Time one export of the network in a folder, for `benchmarks.exports`. It needs no DOLFINx."""

import json
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import dolfinx_mlp as dm
from benchmarks.measure import best_times, peak_bytes, timed

Runner = Callable[..., np.ndarray]
BATCH = 64


def _torch(
    net: dm.Network, folder: Path, wrap: Callable[[Any], Any] = lambda m: m, time: bool = False
) -> Runner:
    import torch

    torch.set_num_threads(1)
    model = wrap(net.to_torch(time=time))
    return torch.no_grad()(lambda *arrays: model(*map(torch.from_numpy, arrays)).numpy())


def _compiled_torch(net: dm.Network, folder: Path) -> Runner:
    import torch

    return _torch(net, folder, torch.compile)


def _jax(net: dm.Network, folder: Path, time: bool = False) -> Runner:
    import jax

    jax.config.update("jax_enable_x64", True)
    function = net.to_jax(time=time)
    return lambda *arrays: np.asarray(function(*arrays))


def _onnx(net: dm.Network, folder: Path, time: bool = False) -> Runner:
    import onnxruntime

    net.to_onnx(folder / "u.onnx", time=time)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "u.onnx", options)
    return lambda *arrays: session.run(["u"], dict(zip("xt", arrays, strict=False)))[0]


RUNNERS = {"PyTorch": _torch, "torch.compile": _compiled_torch, "JAX": _jax, "ONNX": _onnx}


def training_cost(runner: str, net: dm.Network, x: np.ndarray) -> float:
    """The time of the values with their gradients in the points and the DOFs, over theirs alone."""
    if runner == "JAX":
        import jax

        jax.config.update("jax_enable_x64", True)
        function = net.to_jax(dofs=True, outside=0)
        points = jax.numpy.asarray(x)
        step = jax.jit(jax.value_and_grad(lambda f, x, dofs: (f(x, dofs) ** 2).sum(), (1, 2)))
        calls = {
            "step": lambda: jax.block_until_ready(step(function, points, function.dofs)),
            "values": lambda: function(points, function.dofs).block_until_ready(),
        }
    else:
        import torch

        torch.set_num_threads(1)
        model = net.to_torch(dofs=True, outside=0)
        points = torch.tensor(x, requires_grad=True)
        calls = {
            "step": lambda: torch.autograd.grad(model(points).square().sum(), [points, model.dofs]),
            "values": torch.no_grad()(lambda: model(points)),
        }
    seconds = best_times(calls, rounds=3)
    return seconds["step"] / seconds["values"]


def batch_gain(runner: str, net: dm.Network, x: np.ndarray) -> float:
    """The time of a call for each of BATCH DOF vectors, over that of one call for all."""
    if runner == "JAX":
        import jax

        jax.config.update("jax_enable_x64", True)
        model, tensor = net.to_jax(dofs=True), jax.numpy.asarray
    else:
        import torch

        torch.set_num_threads(1)
        model, tensor = net.to_torch(dofs=True).requires_grad_(False), torch.from_numpy
    points, batch = tensor(x), tensor(np.random.default_rng(0).random((BATCH, len(model.dofs))))
    calls = {
        "each": lambda: [np.asarray(model(points, dofs=vector)) for vector in batch],
        "all": lambda: np.asarray(model(points, dofs=batch)),
    }
    assert np.allclose(calls["each"](), calls["all"](), rtol=0, atol=1e-12)
    each, together = best_times(calls, rounds=3).values()
    return each / together


def energy_cost(net: dm.Network) -> float:
    """The time of a P1 energy with its gradient in the DOFs and the nodes, over that by hand."""
    import torch

    torch.set_num_threads(1)
    points, weights = net.quadrature(0)
    layer = net.probe(points).to_torch()
    volumes = torch.tensor(weights)
    dofs, nodes = layer.dofs.requires_grad_(), layer.nodes.requires_grad_()
    cells = torch.tensor(net.mesh.cells)
    cell_dofs = torch.tensor(net.probe(net.mesh.nodes).matrix().argmax(axis=1))[cells]

    def by_layer() -> Any:
        moved = layer(dofs, nodes)
        return (volumes * moved.jacobians.det() * moved.gradients.square().sum(1)).sum()

    def by_hand() -> Any:
        corners, values = nodes[cells], dofs[cell_dofs]
        edges = corners[:, 1:] - corners[:, :1]
        gradients = torch.linalg.solve(edges, values[:, 1:] - values[:, :1])
        return (edges.det().abs() * gradients.square().sum(1)).sum() / math.factorial(net.dim)

    calls = {
        energy.__name__: lambda energy=energy: torch.autograd.grad(energy(), [dofs, nodes])
        for energy in (by_layer, by_hand)
    }
    assert torch.allclose(calls["by_layer"]()[1], calls["by_hand"]()[1])
    seconds = best_times(calls, rounds=5)
    return seconds["by_layer"] / seconds["by_hand"]


def time_costs(runner: str, series: dm.Network, x: np.ndarray, folder: Path) -> list[float]:
    """The time of a series' export at one time, and at one for each point, over one time's."""
    plain = RUNNERS[runner](series, folder)
    in_time = RUNNERS[runner](series, folder, time=True)
    times = np.random.default_rng(0).uniform(0, series.times[-1], len(x))
    calls = {
        "plain": lambda: plain(x),
        "one": lambda: in_time(x, times[:1]),
        "each": lambda: in_time(x, times),
    }
    assert np.allclose(calls["each"](), series(x, time=times), rtol=0, atol=1e-11)
    least, *others = best_times(calls, rounds=5).values()
    return [seconds / least for seconds in others]


def main(runner: str, folder: Path, task: str = "values") -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    net = dm.load(folder / "u.mlp")
    if task == "energy":
        print(energy_cost(net))
        return
    x = np.load(folder / "x.npy")
    if task == "time":
        print(time_costs(runner, net, x, folder))
        return
    if task == "batch":
        print(batch_gain(runner, net, x))
        return
    if task == "training":
        print(training_cost(runner, net, x))
        return
    exporting, run = timed(lambda: RUNNERS[runner](net, folder))
    first_call, values = timed(lambda: run(x))
    np.save(folder / "values.npy", values)
    seconds = best_times({runner: lambda: run(x)}, rounds=3)[runner]
    set_up = exporting + first_call - seconds
    print(json.dumps({"set_up": set_up, "seconds": seconds, "peak_bytes": peak_bytes()}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), *sys.argv[3:])
