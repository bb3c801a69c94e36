"""JAX in float64, or a line that says how to get it."""

from importlib.util import find_spec

from plumbing.report import stop


def import_jax():
    if find_spec("jax") is None:
        stop("This demo trains in JAX, which is missing. Install it: python -m pip install jax")
    import jax

    jax.config.update("jax_enable_x64", True)
    # The demos make many small calls, and handing each to a thread would take longer than it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    return jax
