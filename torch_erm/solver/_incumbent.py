"""The best point and the best bound of a solve, and the stopping rule. Every gap that a solve reports is made here."""

from __future__ import annotations

import math

from .._certificate._duality import Certificate, is_certifiable, trivial_bound
from .._certificate._gap import cancellation_allowance, gap_between, rounding_allowance, stationarity
from .._core._chunks import evaluated
from .._core._intercept import with_best_intercept
from .._core._objective import Evaluation, Iterate, Objective, Point
from .._methods._interface import Estimate
from ._predictions import gap_bounds_predictions, predictions_have_converged

# The share of tol that a rough allowance for rounding may take.
_SPARE = 1e-3


class Incumbent:
    """The best point and the best bound may come from different epochs: their difference is still a true gap.

    Between certificates they rest on sums that the method carries along. A certificate drops whatever it does not bear
    out, and only a certificate can end a solve.

    Attributes:
        is_strongly_regularised: Whether the gap has been within ``tol``, but too large to vouch for the predictions.
        has_no_optimum: Whether the objective is known to fall for ever.
    """

    def __init__(self, objective: Objective, tol: float, point: Evaluation | Iterate) -> None:
        self._objective = objective
        self._tol = tol
        self.is_certifiable = is_certifiable(objective)
        self.best = point
        self.bound = trivial_bound(objective)
        self.dual = self.bound.value
        self.is_certified = False
        self.is_strongly_regularised = False
        self.converged = False
        self.has_no_optimum = False
        self.stationarity = self.first_stationarity = math.inf
        # The best point, if it has been worked out from the data.
        self._evaluation: Evaluation | None = None
        self._cancellation = 0.0

    @property
    def gap(self) -> float:
        return gap_between(self._objective, self.best.objective, self.dual) + self._cancellation

    @property
    def is_within_tol(self) -> bool:
        return self.gap <= self._goal(self.best.objective) if self.is_certifiable else self._is_stationary()

    @property
    def is_down_to_rounding(self) -> bool:
        """Whether the gap is the allowance for rounding, and no further work could lower it."""
        allowance = rounding_allowance(self._objective, self.best.objective) + self._cancellation
        return self.is_certified and self.best.objective - self.dual <= allowance / 8

    def evaluation(self) -> Evaluation:
        """Return the best point as the data has it."""
        if self._evaluation is None:
            self.best = self._evaluation = evaluated(self._objective, self.best.weight, self.best.bias)
        return self._evaluation

    def is_worth_certifying(self, estimate: Estimate) -> bool:
        value = estimate.point.objective
        goal = max(self._goal(value), rounding_allowance(self._objective, value) / 8)
        has_no_gap = not self.is_certifiable and estimate.gap == math.inf
        return estimate.certificate is not None or has_no_gap or self.is_strongly_regularised or estimate.gap <= goal

    def take_estimate(self, estimate: Estimate) -> None:
        self.is_certified = False
        self.dual = max(self.dual, estimate.dual)
        if estimate.point.objective <= self.best.objective:
            self.best, self._evaluation = estimate.point, None

    def take_certificate(self, certificate: Certificate) -> None:
        objective, point = self._objective, certificate.point
        if self.is_strongly_regularised:
            point = self._with_best_intercept(point)
        # Near the optimum, rounding hides progress in the objective that the gradient still shows.
        clearly_lower = point.objective - rounding_allowance(objective, point.objective) / 4
        seems_better = self.is_certifiable and self.best.objective < clearly_lower
        if not (seems_better and self.evaluation().objective < clearly_lower):
            self.best = self._evaluation = point
        self.bound = max(certificate.bound, self.bound, key=lambda bound: bound.value)
        self.dual = self.bound.value
        self.is_certified = True
        affordable = _SPARE * self._tol * abs(point.objective)
        self._cancellation = cancellation_allowance(objective, self.evaluation(), affordable)
        if not self.is_certifiable:
            self.stationarity = stationarity(objective, point, objective.gradient_at(point))
            if self.first_stationarity == math.inf:
                self.first_stationarity = self.stationarity
        self.converged = self.is_within_tol and self._predicts_as_the_optimum()

    def replace_best(self, point: Evaluation) -> None:
        """Take a point that differs from the best one by rounding alone."""
        self.best = self._evaluation = point
        self.converged = self.converged and self.is_within_tol

    def shorten(self) -> None:
        """Of all points that predict as the best one does, take that with the shortest weights."""

    def go_on_with(self, objective: Objective) -> None:
        """Take the same objective in the form that another method has: whole, or in chunks."""
        self._objective = objective
        self._evaluation = None

    def _goal(self, value: float) -> float:
        return self._tol * abs(value)

    def _is_stationary(self) -> bool:
        # With a strongly convex penalty, this is the gap that a convex loss would have at the same gradient.
        if ridge := self._objective.penalty.strong_convexity:
            return self.stationarity <= self._tol * ridge * abs(self.best.objective)
        return self.stationarity <= self._tol**2 * self.first_stationarity

    def _predicts_as_the_optimum(self) -> bool:
        objective, ridge = self._objective, self._objective.penalty.strong_convexity
        if not (self.is_certifiable or ridge):
            return True
        gap = self.gap if self.is_certifiable else self.stationarity / ridge
        if not self.is_strongly_regularised:
            if gap_bounds_predictions(objective, self.evaluation(), gap, self._tol):
                return True
            self.is_strongly_regularised = True
            self.best = self._evaluation = self._with_best_intercept(self.evaluation())
        if objective.loss.needs_smoothing and self.is_down_to_rounding:
            return True
        return predictions_have_converged(objective, self.evaluation(), min(gap, self.gap), self._tol)

    def _with_best_intercept(self, point: Evaluation) -> Evaluation:
        # Without the examples' predictions, the method has to find the intercept itself.
        return with_best_intercept(self._objective, point) if isinstance(point, Point) else point
