"""Whether a point within ``tol`` of the optimum also predicts as the optimum does.

Under a very strong penalty the weights change the objective by less than ``tol``, yet their small scores decide every
prediction. So the gap has to be small beside the part of the objective that the scores account for, too.
"""

from __future__ import annotations

import math

from .._certificate._gap import LENIENCE
from .._core._objective import Evaluation, Objective, Point, Summary
from .._support import _arrays


def gap_bounds_predictions(objective: Objective, point: Evaluation, gap: float, tol: float) -> bool:
    """Tell whether the gap alone shows the predictions to be right, the intercept's part in them included."""
    return gap <= LENIENCE * tol * _part_of_scores(objective, point)


def predictions_have_converged(objective: Objective, point: Evaluation, gap: float, tol: float) -> bool:
    """Return whether the predictions are accurate, and not only the objective.

    The intercept of a ``Point`` must already be optimal for its weights. That of a ``Summary`` is checked here.
    """
    ridge = objective.penalty.strong_convexity
    size = _part_of_scores(objective, point) + ridge * _arrays.dot(point.weight, point.weight) / 2
    if isinstance(point, Point) and gap <= LENIENCE * tol * size:
        return True
    # 1/n, for examples of equal weight.
    share = objective.ranks.sum(_arrays.dot(objective.sample_weight, objective.sample_weight))
    if objective.loss.needs_smoothing:
        # A non-smooth loss has no gradient to go by, and its optimum may have no weights at all. So the measure is
        # the part that they would have with labels of pure noise.
        by_chance = objective.mean_squared_norm * share * point.objective / (4 * ridge) if ridge else math.inf
        return gap <= LENIENCE * tol * by_chance
    # The gradient resolves what the objective cannot. Each entry has to be far below its standard error.
    gradient = objective.gradient_at(point)
    violation = objective.penalty.violation(point.weight, gradient[:-1])
    mean_square = objective.mean_square_derivative(point) / objective.num_outputs
    allowed = max(tol / LENIENCE, (64 * objective.epsilon) ** 2 / share)
    if isinstance(point, Summary) and float((gradient[-1] ** 2).max()) > allowed * mean_square * share:
        return False
    if not violation.any():
        return True
    variances = objective.column_squares[:, None] * (mean_square * share)
    return bool(((violation**2 <= allowed * variances) | (variances == 0)).all())


def _part_of_scores(objective: Objective, point: Evaluation) -> float:
    """Return the part of the loss that lies between the predictions and their mean, without subtracting two losses."""
    if isinstance(point, Summary):
        return point.part_of_scores
    mean = objective.mean(point.predictions) * objective.fit_intercept
    scores = point.predictions - mean
    if objective.is_least_squares:
        return objective.mean_product(scores, scores) / 2
    at_mean = objective.terms.evaluate(_arrays.namespace(scores).zeros_like(scores) + mean)[1]
    return abs(objective.mean_product(point.derivative - at_mean, scores)) / 2
