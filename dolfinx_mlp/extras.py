"""Optional packages, and what to say when one is missing."""

from importlib import import_module

from dolfinx_mlp.errors import DependencyError


def require(extra: str, purpose: str, *modules: str) -> None:
    """Import `modules` in order, or say that `purpose` needs the package's `extra`."""
    for module in modules:
        try:
            import_module(module)
        except ImportError as error:
            raise DependencyError(
                f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
                f'Install it, or the extra dolfinx-mlp[{extra}]: pip install ".[{extra}]" in a '
                "clone of dolfinx-mlp."
            ) from error
