"""What a solve has reached, and how much of that is proved."""

from __future__ import annotations

import math

from .._certificate._duality import (
    Bound,
    cancellation_allowance,
    gap_between,
    is_provable,
    rounding_allowance,
    stationarity,
    trivial_bound,
)
from .._core._chunks import evaluated
from .._core._intercept import with_best_intercept
from .._core._objective import Objective, Point
from .._methods._interface import Glance, Proof
from .._support import _arrays
from ._faint import gap_decides, weights_are_settled

# The share of tol that a rough allowance for rounding may take.
_SPARE = 1e-3


class Standing:
    """The best point and the best bound may come from different epochs: their difference is still a true gap.

    Between proofs they rest on sums that the method carries along. A proof drops whatever it does not bear out, and
    only a proof can end a solve.

    Attributes:
        is_faint: Whether the gap has been within ``tol``, but too large to vouch for the predictions.
        has_no_optimum: Whether the objective is known to fall for ever.
    """

    def __init__(self, objective: Objective, tol: float, point: Point) -> None:
        self._objective = objective
        self._tol = tol
        self.is_provable = is_provable(objective)
        self.best = point
        self.bound = trivial_bound(objective)
        self.dual = self.bound.value
        self.is_proved = False
        self.is_faint = False
        self.converged = False
        self.has_no_optimum = False
        self.stationarity = self.first_stationarity = math.inf
        self._best_is_fresh = False
        self._cancellation = 0.0

    @property
    def gap(self) -> float:
        return gap_between(self._objective, self.best.objective, self.dual) + self._cancellation

    @property
    def is_within_tol(self) -> bool:
        return self.gap <= self._goal(self.best.objective) if self.is_provable else self._is_stationary()

    @property
    def is_down_to_rounding(self) -> bool:
        """Whether the gap is the allowance for rounding, and no further work could lower it."""
        allowance = rounding_allowance(self._objective, self.best.objective) + self._cancellation
        return self.is_proved and self.best.objective - self.dual <= allowance / 8

    def is_worth_proving(self, glance: Glance) -> bool:
        value = glance.point.objective
        goal = max(self._goal(value), rounding_allowance(self._objective, value) / 8)
        has_no_estimate = not self.is_provable and glance.gap == math.inf
        return glance.proof is not None or has_no_estimate or self.is_faint or glance.gap <= goal

    def note(self, glance: Glance) -> None:
        self.is_proved = False
        self.dual = max(self.dual, glance.dual)
        if glance.point.objective <= self.best.objective:
            self.best = glance.point
            self._best_is_fresh = False

    def establish(self, proof: Proof) -> None:
        objective, point = self._objective, proof.point
        if self.is_faint:
            point = with_best_intercept(objective, point)
        # Near the optimum, rounding hides progress in the objective that the gradient still shows.
        noise = rounding_allowance(objective, point.objective) / 4
        if not self._best_is_fresh and self.best.objective < point.objective - noise:
            self.best = evaluated(objective, self.best.weight, self.best.bias)
        if not (self.is_provable and self.best.objective < point.objective - noise):
            self.best = point
        self.bound = max(proof.bound, self.bound, key=lambda bound: bound.value)
        self.dual = self.bound.value
        self.is_proved = self._best_is_fresh = True
        self._cancellation = cancellation_allowance(objective, self.best, _SPARE * self._tol * abs(point.objective))
        if not self.is_provable:
            self.stationarity = stationarity(objective, point, objective.gradient_at(point))
            if self.first_stationarity == math.inf:
                self.first_stationarity = self.stationarity
        self.converged = self.is_within_tol and self._predicts_as_the_optimum()

    def replace_best(self, point: Point) -> None:
        """Take a point that differs from the best one by rounding alone."""
        self.best = point
        self.converged = self.converged and self.is_within_tol

    def shorten(self) -> None:
        """Of all points that predict as the best one does, take that with the shortest weights."""

    def go_on_with(self, objective: Objective, best: Point) -> None:
        """Take the same objective and best point in another form."""
        self._objective = objective
        self.best = best

    def stored_bound(self) -> Bound:
        return self.bound._replace(duals=None if self.bound.duals is None else _arrays.as_tensor(self.bound.duals))

    def _goal(self, value: float) -> float:
        return self._tol * abs(value)

    def _is_stationary(self) -> bool:
        # With a strongly convex penalty, this is the gap that a convex loss would have at the same gradient.
        if ridge := self._objective.penalty.strong_convexity:
            return self.stationarity <= self._tol * ridge * abs(self.best.objective)
        return self.stationarity <= self._tol**2 * self.first_stationarity

    def _predicts_as_the_optimum(self) -> bool:
        objective, ridge = self._objective, self._objective.penalty.strong_convexity
        if not (self.is_provable or ridge):
            return True
        gap = self.gap if self.is_provable else self.stationarity / ridge
        if not self.is_faint:
            if gap_decides(objective, self.best, gap, self._tol):
                return True
            self.is_faint = True
            self.best = with_best_intercept(objective, self.best)
        if objective.loss.needs_smoothing and self.is_down_to_rounding:
            return True
        return weights_are_settled(objective, self.best, min(gap, self.gap), self._tol)
