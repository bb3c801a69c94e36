"""Pictures of a network. No other folder imports Matplotlib, and this one only when it draws."""

from dolfinx_mlp.plot.figure import draw, save_picture

__all__ = ["draw", "save_picture"]
