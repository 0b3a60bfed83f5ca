"""The optimizers as methods of ``solve``, each on parameters of its own."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from torch import Tensor

from .._certificate._duality import Certificate, dual_objective, implied_duals
from .._core._objective import Point, Start
from .._methods._interface import Estimate, Method, Metrics, Progress, Status
from .._support import _arrays
from .._support._arrays import as_tensor
from ..losses._base import is_compiled
from ._base import BaseOptimizer
from ._dfsdca import DFSDCA
from ._sdca import SDCA
from ._sdca_momentum import Momentum
from ._sdca_rate import is_sdca_too_slow

# Under a non-smooth loss, the first epochs find the support vectors, and momentum would only upset that.
_EPOCHS_FOR_THE_SUPPORT = 10


def parameters_at(start: Start, fit_intercept: bool) -> list[Tensor]:
    return [as_tensor(start.weight).clone().T, as_tensor(start.bias).clone()][: 1 + fit_intercept]


class Epochs(Method):
    """Any optimizer on a problem. It carries nothing along that could spare a pass, so each estimate is certified."""

    def __init__(self, optimizer: BaseOptimizer) -> None:
        self._optimizer = optimizer
        self._binding = optimizer._bound()
        super().__init__(self._binding.objective)

    def advance(self) -> None:
        self._optimizer.epoch()
        self.passes = self._optimizer.effective_passes

    def estimate(self) -> Estimate:
        return Estimate.of(self._optimizer._certify(_detached(self._optimizer._point())))

    def certify(self, estimate: Estimate) -> Certificate:
        assert isinstance(estimate.point, Point)
        return self._optimizer._certify(estimate.point)

    def status(self, progress: Progress) -> Status:
        # The objective need not fall in every epoch, so no run of epochs shows a stall.
        return Status.GOING

    def metrics(self) -> Metrics:
        return self._optimizer.metrics()

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer.state_dict(), "params": [each.clone() for each in self._binding.params]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._optimizer.load_state_dict(state["optimizer"])
        for param, stored in zip(self._binding.params, state["params"], strict=True):
            param.copy_(stored)
        self.passes = self._optimizer.effective_passes


class DualFreeEpochs(Epochs):
    def __init__(self, optimizer: DFSDCA, start: Start | None) -> None:
        super().__init__(optimizer)
        # solve says for itself why it has stopped short.
        optimizer._doubt = None
        if start is not None:
            # The dual values that the model implies. The first epoch finds them edited, and counts their image.
            assert optimizer.duals is not None
            optimizer.duals.copy_(as_tensor(-self.objective.evaluate(*start).derivative))
            optimizer._memory.is_edited = True


class DualEpochs(Epochs):
    """``fallback_epochs`` is what a solve by the plan's next method would cost, in epochs of SDCA."""

    _optimizer: SDCA

    def __init__(self, optimizer: SDCA, start: Start | None, fallback_epochs: float) -> None:
        super().__init__(optimizer)
        self._fallback_epochs = fallback_epochs
        # With a sampler, the method is the thesis's as it stands.
        self._momentum = Momentum() if optimizer.sampler is None else None
        optimizer._run_whole_epochs()
        if start is not None:
            duals, slope = implied_duals(self.objective, self.objective.evaluate(*start))
            memory = optimizer._memory
            memory.duals.copy_(as_tensor(duals))
            memory.anchor.copy_(as_tensor(slope) / self.objective.penalty.strong_convexity)
            memory.bias.copy_(as_tensor(start.bias))
            optimizer._take_moved_state()

    def advance(self) -> None:
        super().advance()
        is_early = self.objective.loss.needs_smoothing and self._optimizer._memory.epochs < _EPOCHS_FOR_THE_SUPPORT
        if self._momentum is None or is_early:
            return
        if self._momentum.extrapolate(self.objective, self._optimizer._state()):
            self._optimizer._take_moved_state()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | (
            {} if self._momentum is None else {"momentum": dataclasses.asdict(self._momentum)}
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if self._momentum is not None and "momentum" in state:
            self._momentum = Momentum(**state["momentum"])

    def estimate(self) -> Estimate:
        objective, point = self.objective, _detached(self._optimizer._own_point())
        duals, anchor = self._optimizer._own_duals(), objective.own(self._optimizer._memory.anchor)
        # The anchor is the duals' image already, up to rounding, so the pass that recomputes it can wait for the end.
        dual = dual_objective(objective, duals, anchor * objective.penalty.strong_convexity)
        if not objective.fit_intercept:
            return Estimate(point, dual if is_compiled(objective.loss) else -math.inf, point.objective - dual)
        # Until the duals sum to zero this is no bound, but it tells when balancing them is worth a pass.
        return Estimate(point, -math.inf, point.objective - dual + _arrays.dot(objective.mean(duals), point.bias))

    def status(self, progress: Progress) -> Status:
        objective = self.objective
        if progress.is_strongly_regularised and objective.loss.needs_smoothing:
            self._hold_intercept_at(progress.best.bias)
            return Status.GOING
        return Status.SLOW if is_sdca_too_slow(objective, progress, self._fallback_epochs) else Status.GOING

    def _hold_intercept_at(self, bias: _arrays.Values) -> None:
        """Go on from an intercept that is all but right, with steps that are no longer shortened to move it far."""
        optimizer, memory = self._optimizer, self._optimizer._memory
        if memory.bias_scale is None and self.objective.fit_intercept:
            memory.bias_scale = optimizer._typical_bias_scale() or None
            memory.curvature = optimizer._curvature()
            memory.bias.copy_(as_tensor(bias))
            optimizer._clear_cache()


def _detached(point: Point) -> Point:
    """The optimizers change their weight and bias in place."""
    return point._replace(weight=_arrays.copy(point.weight), bias=_arrays.copy(point.bias))
