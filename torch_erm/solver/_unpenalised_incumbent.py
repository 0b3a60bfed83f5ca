"""The stopping rule where some weights have no penalty. The optimum may then be 0, not unique, or not attained."""

from __future__ import annotations

import math

from .._certificate._duality import Certificate
from .._certificate._projection import Optimum
from .._core._chunks import evaluated
from .._core._objective import Evaluation, Iterate, Objective, Point, Start
from .._core._unpenalised import shortest
from .._support import _arrays
from ..losses._base import vanishes_at_infinity
from ._incumbent import Incumbent


class UnpenalisedIncumbent(Incumbent):
    def __init__(self, objective: Objective, tol: float, point: Evaluation | Iterate) -> None:
        super().__init__(objective, tol, point)
        self._origin = objective.evaluate(*objective.cold_start())
        self._may_be_collinear = True
        self._is_short = False

    def take_certificate(self, certificate: Certificate) -> None:
        super().take_certificate(certificate)
        optimum = certificate.bound.optimum
        if optimum is not Optimum.UNIQUE:
            self.has_no_optimum |= (optimum is Optimum.AT_INFINITY and self.is_within_tol) or self._separates(
                self.evaluation()
            )
        self.converged &= not self.has_no_optimum
        self._may_be_collinear = optimum is not Optimum.UNIQUE
        self._is_short = False

    def shorten(self) -> None:
        if self._is_short:
            return
        self._is_short = True
        start = shortest(
            self._objective, Start(self.best.weight, self.best.bias), may_be_collinear=self._may_be_collinear
        )
        if start is not None:
            self.replace_best(evaluated(self._objective, *start))

    def _goal(self, value: float) -> float:
        # An exact fit has no relative error to go by. This holds its predictions to tol of the targets' spread.
        return max(super()._goal(value), self._tol**2 * (self._origin.objective - self._objective.floor))

    def _is_stationary(self) -> bool:
        return super()._is_stationary() and self._is_level_on_every_scale()

    def _is_level_on_every_scale(self) -> bool:
        """Tell whether the small columns have been fitted too, whose gradients the large ones would hide."""
        objective, best = self._objective, self.evaluation()
        violation = objective.penalty.violation(best.weight, objective.gradient_at(best)[:-1])
        allowed = self._tol**2 * objective.mean_square_derivative(self._origin) * objective.column_squares[:, None]
        return bool(((violation**2 <= allowed) | (allowed == 0)).all())

    def _separates(self, point: Evaluation) -> bool:
        """Tell whether the unpenalised weights alone get every example right, for some output."""
        objective, loss = self._objective, self._objective.loss
        if not (loss.is_classification and vanishes_at_infinity(loss)):
            return False
        falls, rises = objective.own(objective.penalty.unbounded_directions(objective.data.width)[:, :, None])
        weight = point.weight * ((falls & (point.weight < 0)) | (rises & (point.weight > 0)))
        scores = (
            point.predictions
            if objective.penalty.is_zero and isinstance(point, Point)
            else objective.predict(weight, point.bias)
        )
        xp, targets = _arrays.namespace(scores), objective.targets
        margins = scores * targets
        if loss.couples_outputs:
            margins = (margins.sum(1) - xp.amax(xp.where(targets > 0, -math.inf, scores), 1))[:, None]
        return bool((objective.mean(objective.own((margins <= 0) * 1.0)) == 0).any())
