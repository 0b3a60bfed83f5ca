"""A solve's arguments, and their checks."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from torch_erm_kernels import get_backend

from .._core._model import LinearModel
from .._core._objective import Objective
from .._core._penalties import Penalty
from .._logging import TensorBoardLogger
from .._support import _checks
from .._support._files import FilePath
from ..samplers._base import BaseSampler

METHODS = ("auto", "sdca", "adasdca", "adasdca+", "dfsdca", "coordinate_descent", "newton")


@dataclass(frozen=True)
class Settings:
    """The arguments of ``solve``. ``epochs_name`` is what the caller calls ``max_epochs``."""

    tol: float = 1e-6
    method: str = "auto"
    backend: str = "auto"
    seed: int | None = None
    max_epochs: int = 2000
    sampler: BaseSampler | None = None
    warm_start: LinearModel | None = None
    logger: TensorBoardLogger | None = None
    progress: bool = False
    checkpoint: FilePath | None = None
    checkpoint_seconds: float = 60.0
    max_bytes: int | None = None
    epochs_name: str = "max_epochs"

    @property
    def fixed_seed(self) -> int:
        assert self.seed is not None, "checked settings have a seed"
        return self.seed

    @property
    def chooses_method(self) -> bool:
        return self.method == "auto" and self.sampler is None

    def checked(self, objective: Objective, penalties: list[Penalty]) -> Settings:
        """Return the settings with plain numbers and a seed. Bad ones on any rank raise on all."""
        method = self.method
        with objective.ranks.together():
            tol, max_epochs = _checks.real("tol", self.tol), _checks.integer(self.epochs_name, self.max_epochs, 0)
            get_backend(self.backend, objective.sample_weight_tensor.device)
            _checks.choice("method", method, METHODS)
            if self.sampler is not None and method not in ("auto", "sdca", "dfsdca", "coordinate_descent"):
                raise ValueError(f"method={method!r} takes no sampler.")
            is_free = objective.loss.is_convex and not all(penalty.is_coercive for penalty in penalties)
            if is_free and (method not in ("auto", "newton") or self.sampler is not None):
                asked = "a sampler" if self.sampler is not None else f"method={method!r}"
                raise ValueError(f"{asked} needs l2 > 0 or l1 > 0 on every weight. With no penalty, use method='auto'.")
            if self.logger is not None and not isinstance(self.logger, TensorBoardLogger):
                raise TypeError(f"logger must be a TensorBoardLogger, got {type(self.logger).__name__}.")
            seed = _checks.seed_or_default(self.seed)
            max_bytes = None if self.max_bytes is None else _checks.integer("max_bytes", self.max_bytes)
        objective.ranks.require_agreement(
            tol=tol,
            method=method,
            backend=self.backend,
            max_epochs=max_epochs,
            checkpoint=self.checkpoint is not None,
            warm_start=self.warm_start is not None,
            sampler=type(self.sampler).__name__,
        )
        return dataclasses.replace(self, tol=tol, max_epochs=max_epochs, seed=seed, max_bytes=max_bytes)
