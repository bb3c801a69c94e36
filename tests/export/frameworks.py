"""Each export as a function of NumPy arrays."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import onnx
import onnxruntime
import pytest
import torch

both_forms = pytest.mark.parametrize("routed", [True, False], ids=["routed", "unrouted"])


def call(model, x):
    return model(torch.from_numpy(np.asarray(x))).detach().numpy()


def in_torch(net, routed, **options):
    model = net.to_torch(routed, **options)
    return lambda x: call(model, x)


def in_jax(net, routed, **options):
    function = net.to_jax(routed, **options)
    return lambda x: np.asarray(function(x))


def open_session(path):
    onnx.checker.check_model(path, full_check=True)
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, settings)


def in_onnx(net, routed, **options):
    with tempfile.TemporaryDirectory() as folder:
        net.to_onnx(Path(folder) / "u.onnx", routed, **options)
        session = open_session(Path(folder) / "u.onnx")
    return lambda x: session.run(["u"], {"x": np.ascontiguousarray(x)})[0]


all_frameworks = pytest.mark.parametrize("export", [in_torch, in_jax, in_onnx])


def torch_derivatives(model, x, second=True):
    """Gradients `(n, *shape, d)` and Hessians `(n, *shape, d, d)`, by plain autograd."""
    x = torch.tensor(x, requires_grad=True)

    def differentiate(values, **options):
        if values.is_complex():
            return torch.complex(*[differentiate(v, **options) for v in (values.real, values.imag)])
        columns = values.reshape(len(x), -1).T
        slopes = [torch.autograd.grad(c.sum(), x, retain_graph=True, **options)[0] for c in columns]
        return torch.stack(slopes, 1).reshape(*values.shape, x.shape[1])

    first = differentiate(model(x), create_graph=second)
    return first.detach().numpy(), differentiate(first).numpy() if second else None


def jax_derivatives(function, x):
    first = jax.jacrev(function)
    both = jax.jit(jax.vmap(lambda point: (first(point), jax.jacfwd(first)(point))))
    return tuple(map(np.asarray, both(x)))
