"""A solve's arguments, checked, and the variables and the memory in which it will work."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from torch_erm_kernels import get_backend

from .._core._model import LinearModel
from .._core._objective import Objective
from .._core._penalties import Penalty
from .._core._unpenalised import MOST_FREE, has_few_free
from .._logging import TensorBoardLogger
from .._support import _checks
from .._support._files import FilePath
from ..samplers._base import BaseSampler
from ._auto import suits_the_host
from ._memory import memory_limit, room_for_blocks, whole_arrays_fit
from ._methods import METHODS, Options
from ._view import View, features_that_occur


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
    def is_automatic(self) -> bool:
        return self.method == self.backend == "auto" and self.sampler is None

    def checked(self, objective: Objective, penalties: list[Penalty]) -> Settings:
        """Return the settings with plain numbers and a seed. Bad ones on any rank raise on all."""
        method = self.method
        with objective.ranks.together():
            tol, max_epochs = _checks.real("tol", self.tol), _checks.integer(self.epochs_name, self.max_epochs, 0)
            get_backend(self.backend, objective.mass_tensor.device)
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

    def prepared(self, objective: Objective) -> tuple[View, Options]:
        """The view has yet to be centred."""
        assert self.seed is not None
        if self.is_automatic and suits_the_host(objective):
            objective = objective.on_the_host()
        # A sampler has been made for the data as it stands.
        features = features_that_occur(objective) if self.sampler is None else None
        objective, limit = objective.on(self.backend), memory_limit(objective, self.max_bytes)
        used = objective.data.width if features is None else len(features)
        fits = whole_arrays_fit(objective, used, limit)
        may_use_blocks = self.method in ("auto", "newton") and self.sampler is None
        objective = objective.but(
            room=room_for_blocks(objective, used, limit, fits=fits, may_use_blocks=may_use_blocks)
        )
        view = View.narrowed(objective, features)
        if objective.has_free_weights and objective.loss.needs_smoothing and not has_few_free(view.objective):
            raise ValueError(
                f"the {objective.loss.name} loss needs a penalty here: without one it takes at most {MOST_FREE} "
                "features, and not many more than there are examples."
            )
        return view, Options(self.backend, self.seed, self.sampler, fits)
