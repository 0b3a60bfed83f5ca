"""The optimizers as methods of ``solve``, each on parameters of its own."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from .._certificate._duality import dual_objective, implied_duals
from .._core._objective import Point, Start
from .._methods._interface import Glance, Metrics, Proof
from .._support import _arrays
from .._support._arrays import as_tensor
from ..losses._base import is_compiled
from ._base import BaseOptimizer
from ._dfsdca import DFSDCA
from ._sdca import SDCA


def parameters_at(start: Start, fit_intercept: bool) -> list[Tensor]:
    return [as_tensor(start.weight).clone().T, as_tensor(start.bias).clone()][: 1 + fit_intercept]


class Epochs:
    """Any optimizer on a problem. It carries nothing along that could spare a pass, so each glance is a proof."""

    def __init__(self, optimizer: BaseOptimizer) -> None:
        self._optimizer = optimizer
        self._binding = optimizer._bound()
        self._objective = self._binding.objective

    @property
    def passes(self) -> float:
        return self._optimizer.effective_passes

    def advance(self) -> None:
        self._optimizer.epoch()

    def glance(self) -> Glance:
        proof = self._proof_at(self._optimizer._point())
        return Glance(proof.point, proof.bound.value, proof.point.objective - proof.bound.value, proof)

    def prove(self, glance: Glance) -> Proof:
        return glance.proof or self._proof_at(glance.point)

    def metrics(self) -> Metrics:
        return self._optimizer.metrics()

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer.state_dict(), "params": [each.clone() for each in self._binding.params]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._optimizer.load_state_dict(state["optimizer"])
        for param, stored in zip(self._binding.params, state["params"], strict=True):
            param.copy_(stored)

    def _proof_at(self, point: Point) -> Proof:
        return Proof(_detached(point), self._optimizer._lower_bound(point))


class DualFreeEpochs(Epochs):
    def __init__(self, optimizer: DFSDCA, start: Start | None) -> None:
        super().__init__(optimizer)
        # solve says for itself why it has stopped short.
        optimizer._doubt = None
        if start is not None:
            # The dual values that the model implies. The first epoch finds them edited, and counts their image.
            assert optimizer.duals is not None
            optimizer.duals.copy_(as_tensor(-self._objective.evaluate(*start).derivative))
            optimizer._memory.is_edited = True


class DualEpochs(Epochs):
    _optimizer: SDCA

    def __init__(self, optimizer: SDCA, start: Start | None) -> None:
        super().__init__(optimizer)
        optimizer._run_whole_epochs()
        if start is not None:
            duals, slope = implied_duals(self._objective, self._objective.evaluate(*start))
            memory = optimizer._memory
            memory.duals.copy_(as_tensor(duals))
            memory.anchor.copy_(as_tensor(slope) / self._objective.penalty.strong_convexity)
            memory.bias.copy_(as_tensor(start.bias))
            optimizer._clear_cache()
            self._binding.write(optimizer._weight(), memory.bias)

    def glance(self) -> Glance:
        objective, point = self._objective, _detached(self._optimizer._own_point())
        duals, anchor = self._optimizer._own_duals(), objective.own(self._optimizer._memory.anchor)
        # The anchor is the duals' image already, up to rounding, so the pass that recomputes it can wait for the end.
        dual = dual_objective(objective, duals, anchor * objective.penalty.strong_convexity)
        if not objective.fit_intercept:
            return Glance(point, dual if is_compiled(objective.loss) else -math.inf, point.objective - dual)
        # Until the duals sum to zero this is no bound, but it tells when balancing them is worth a pass.
        return Glance(point, -math.inf, point.objective - dual + _arrays.dot(objective.mean(duals), point.bias))

    def hold_intercept_at(self, bias: _arrays.Values) -> None:
        """Go on from an intercept that is all but right, with steps that are no longer shortened to move it far."""
        optimizer, memory = self._optimizer, self._optimizer._memory
        if memory.bias_scale is None and self._objective.fit_intercept:
            memory.bias_scale = optimizer._typical_bias_scale() or None
            memory.curvature = optimizer._curvature()
            memory.bias.copy_(as_tensor(bias))
            optimizer._clear_cache()


def _detached(point: Point) -> Point:
    """The optimizers change their weight and bias in place."""
    return point._replace(weight=_arrays.copy(point.weight), bias=_arrays.copy(point.bias))
