"""Old names of private modules, which pickles from earlier releases still hold."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "torch_erm._feature_penalties": "torch_erm._core._feature_penalties",
    "torch_erm._loss": "torch_erm.losses._base",
    "torch_erm._loss_names": "torch_erm.losses._names",
    "torch_erm._model": "torch_erm._core._model",
    "torch_erm._objective": "torch_erm._core._objective",
    "torch_erm._penalties": "torch_erm._core._penalties",
    "torch_erm._penalty_shape": "torch_erm._core._penalty_shape",
    "torch_erm._problem": "torch_erm._core._problem",
    "torch_erm._sharded": "torch_erm._core._sharded",
}


class MovedModules:
    """An import hook that answers an old name with the module that has taken its place."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])
