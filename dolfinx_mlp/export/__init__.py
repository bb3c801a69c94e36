"""The network in PyTorch, JAX and ONNX. Each form is written once, against `ops.Ops`."""
