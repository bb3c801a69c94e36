"""Exports to PyTorch. Whoever imports from here has checked that it is installed."""
