"""Exports to ONNX. Whoever imports from here has checked that it is installed."""
