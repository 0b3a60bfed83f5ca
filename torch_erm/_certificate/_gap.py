"""The gap that is reported: the objective minus a bound, plus allowances for rounding."""

from __future__ import annotations

import math

from .._core._objective import Evaluation, Objective, Summary
from .._support import _arrays
from .._support._arrays import Values

# A gap may be this multiple of tol, times the part of the objective that the scores account for. At tol=1e-6, that
# holds the scores to 1% of their spread.
LENIENCE = 100
# Up to this multiple of a prediction, its terms' rounding averages out to less than the usual allowance.
_CANCELLING = 100


def gap_at(objective: Objective, point: Evaluation, bound: float) -> float:
    return gap_between(objective, point.objective, bound) + cancellation_allowance(objective, point)


def gap_between(objective: Objective, value: float, bound: float) -> float:
    return max(value - bound, 0.0) + rounding_allowance(objective, value)


def rounding_allowance(objective: Objective, value: float) -> float:
    """Return a bound on the rounding in the objective and the dual objective, which every gap includes.

    In regression, residuals and dual terms are differences of numbers as large as the targets.
    """
    size = abs(value)
    slope = 1.0 if objective.loss.needs_smoothing else math.sqrt(2 * size)
    return objective.epsilon * (32 * size + 4 * slope * objective.target_size)


def cancellation_allowance(objective: Objective, point: Evaluation, affordable: float = 0.0) -> float:
    """Return a bound on the further rounding where a prediction is a difference of far larger terms.

    A rough bound, which spares a pass, is taken if it is ``affordable``.
    """
    if isinstance(point, Summary) and point.rounding:
        return point.rounding
    outputs = objective.mean_square_prediction(point)
    harmless = _CANCELLING**2 * (outputs + objective.target_size**2 + 1)
    terms = objective.mean_squared_norm * _arrays.dot(point.weight, point.weight)
    if terms <= harmless:
        return 0.0
    factor = 4 * objective.epsilon * math.sqrt(objective.mean_square_derivative(point))
    if factor * math.sqrt(terms) > affordable:
        terms = _arrays.dot(objective.column_squares[:, None] * point.weight, point.weight)
    return factor * math.sqrt(terms) if terms > harmless else 0.0


def stationarity(objective: Objective, point: Evaluation, gradient: Values) -> float:
    """Return ``L`` times the decrease that a proximal gradient step promises: ``‖∇‖² / 2`` without a penalty."""
    smoothness = objective.loss.smoothness if objective.loss.smoothness < math.inf else 1.0
    curvature = smoothness * objective.mean_squared_norm or 1.0
    decrease = objective.penalty.promised_decrease(point.weight, gradient[:-1], curvature)
    return curvature * decrease + _arrays.dot(gradient[-1], gradient[-1]) / 2
