"""Exports to JAX. Whoever imports from here has checked that it is installed."""
