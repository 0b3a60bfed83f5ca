"""The dual objective. Any dual values that meet the dual problem's constraints give a lower bound on the optimum."""

from __future__ import annotations

import math
from typing import NamedTuple

import scipy.linalg
import scipy.optimize

from .._core._objective import Evaluation, Objective, Point
from .._core._unpenalised import affords_free_hessian
from .._support._arrays import Values
from ..losses._base import ignores_common_shift
from ._projection import Optimum

# Warm-started duals are shrunk by a power of 2 down to this one.
_LEAST_EXPONENT = -20


class Bound(NamedTuple):
    """A number that is at most the optimum, and the dual values that prove it. A bound from sums keeps none."""

    value: float
    duals: Values | None = None
    optimum: Optimum = Optimum.UNKNOWN


class Certificate(NamedTuple):
    """A point and a lower bound, both worked out from the data just now. The point's arrays are never written to."""

    point: Evaluation
    bound: Bound

    @property
    def excess(self) -> float:
        """The gap, before any allowance for rounding."""
        return self.point.objective - self.bound.value


def is_certifiable(objective: Objective) -> bool:
    """Tell whether the gap closes at the optimum. If not, no gap is claimed."""
    loss = objective.loss
    if not loss.is_convex or (loss.couples_outputs and not ignores_common_shift(loss)):
        return False
    if objective.has_free_weights:
        return loss.has_conjugate and affords_free_hessian(objective)
    return loss.has_conjugate or objective.penalty.strong_convexity > 0 or objective.floor > -math.inf


def trivial_bound(objective: Objective) -> Bound:
    return Bound(objective.floor if is_certifiable(objective) else -math.inf)


def dual_objective(objective: Objective, duals: Values, correlation: Values) -> float:
    """Return the dual objective, given ``slope = correlation(duals)``.

    It is a lower bound if the duals lie in their domain and, where there is an intercept, sum to zero.
    """
    scale = objective.penalty.feasible_scale(correlation)
    if scale < 1:
        duals, correlation = scale * duals, scale * correlation
    return at_least_floor(objective, -objective.conjugate_total(duals) - objective.penalty.conjugate(correlation))


def implied_duals(objective: Objective, point: Point) -> tuple[Values, Values]:
    """Return the dual values that a point implies, shrunk as far as improves the bound, and their correlation."""
    duals = -point.derivative
    correlation = objective.correlation(duals)

    def loss(exponent: float) -> float:
        scale = 2.0**exponent
        return objective.conjugate_total(scale * duals) + objective.penalty.conjugate(scale * correlation)

    best = scipy.optimize.minimize_scalar(loss, bounds=(_LEAST_EXPONENT, 0), options={"xatol": 0.1}).x
    scale = 1.0 if loss(0) <= loss(best) else 2.0**best
    return scale * duals, scale * correlation


def at_least_floor(objective: Objective, bound: float) -> float:
    # Written so that NaN gives the floor too.
    return bound if bound > objective.floor else objective.floor
