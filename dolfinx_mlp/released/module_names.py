"""The names that released pickles and PyTorch files have for modules that have moved since."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "dolfinx_mlp.evaluate.index": "dolfinx_mlp.locate.rule",
    "dolfinx_mlp.evaluate.location": "dolfinx_mlp.locate.location",
    "dolfinx_mlp.evaluate.probe": "dolfinx_mlp.network.probe",
    "dolfinx_mlp.export.buckets": "dolfinx_mlp.export.search.buckets",
    "dolfinx_mlp.export.jax_function": "dolfinx_mlp.export.jax.function",
    "dolfinx_mlp.export.jax_perceptron": "dolfinx_mlp.export.jax.perceptron",
    "dolfinx_mlp.export.torch_module": "dolfinx_mlp.export.torch.module",
    "dolfinx_mlp.export.torch_perceptron": "dolfinx_mlp.export.torch.perceptron",
    "dolfinx_mlp.layers.weights": "dolfinx_mlp.network.weights",
}


class MovedModules(MetaPathFinder, Loader):
    """Imports a module under its old name, and only when it is asked for: some need a framework."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_old_names() -> None:
    """Let the old names be imported."""
    sys.meta_path.append(MovedModules())
