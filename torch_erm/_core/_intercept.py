"""The best intercept for given weights. It is found from derivatives, which resolve it far beyond the objective."""

from __future__ import annotations

import math

from .._support import _arrays
from .._support._arrays import Values
from ..losses._base import ignores_common_shift
from ._objective import Objective, Point

_MOST_NEWTON_STEPS = 8
_MOST_SCALINGS = 30
_MOST_DOUBLINGS = 80
_HALVINGS = 64
# A mean derivative below this many roundings of its terms counts as 0.
_ROUNDINGS = 16


def with_best_intercept(objective: Objective, point: Point) -> Point:
    """Return the point with the intercept that is best for its weights; the middle one, if several are as good."""
    loss = objective.loss
    if not (objective.fit_intercept and loss.is_convex) or (loss.couples_outputs and not ignores_common_shift(loss)):
        return point
    noise = _ROUNDINGS * objective.epsilon * objective.mean(abs(point.derivative))
    if (shift := (_by_scaling if loss.couples_outputs else _by_newton)(objective, point, noise)) is None:
        shift = (_crossing(objective, point, -noise) + _crossing(objective, point, noise)) / 2
    moved = objective.evaluate(point.weight, point.bias + shift, point.predictions + shift)
    return moved if moved.objective <= point.objective + 32 * objective.epsilon * abs(point.objective) else point


def bracket(objective: Objective, point: Point, level: Values, width: Values) -> tuple[Values, Values]:
    """Return shifts of the intercept at which the mean derivative is at most, and at least, ``level``.

    One of them is 0. The other is ``width`` doubled until it is enough, if ever.
    """
    xp = _arrays.namespace(width)
    side = xp.where(_mean(objective, point.derivative) > level, -xp.ones_like(width), xp.ones_like(width))
    shift = side * width
    for _ in range(_MOST_DOUBLINGS):
        is_short = side * (_gradient_at(objective, point, shift) - level) < 0
        if not is_short.any():
            break
        shift = shift + shift * is_short
    return shift.clip(max=0), shift.clip(min=0)


def _mean(objective: Objective, values: Values) -> Values:
    # Along contiguous memory the sum is pairwise, so its rounding does not grow with the number of examples.
    return objective.ranks.sum((_arrays.contiguous(values.T) * objective.sample_weight).sum(1))  # type: ignore[no-any-return]


def _gradient_at(objective: Objective, point: Point, shift: Values) -> Values:
    return _mean(objective, objective.terms.evaluate(point.predictions + shift)[1])


def _by_newton(objective: Objective, point: Point, noise: Values) -> Values | None:
    if objective.loss.needs_smoothing:
        return None
    shift = objective.zeros(objective.num_outputs)
    for _ in range(_MOST_NEWTON_STEPS):
        predictions = point.predictions + shift
        derivative = objective.terms.evaluate(predictions)[1]
        gradient = _mean(objective, derivative)
        curvature = objective.ranks.sum(objective.curvatures(predictions, derivative).sum(1))
        if not (curvature > 0).all():
            return None
        step = gradient / curvature
        shift = shift - step
        if ((abs(gradient) <= noise) | (abs(step) <= 2 * objective.epsilon * abs(point.bias + shift))).all():
            return shift  # type: ignore[no-any-return]
    return None


def _by_scaling(objective: Objective, point: Point, noise: Values) -> Values:
    """Scale each class's odds until its mean probability is its share of the examples."""

    def constant(means: Values) -> Values:
        return objective.own(objective.loss.best_constant(_arrays.as_tensor(means)))

    shares = _mean(objective, objective.targets)
    shift = objective.zeros(objective.num_outputs)
    for _ in range(_MOST_SCALINGS):
        gradient = _gradient_at(objective, point, shift)
        shift = shift + constant(shares) - constant(shares + gradient)
        if (abs(gradient) <= noise).all():
            break
    return shift


def _crossing(objective: Objective, point: Point, level: Values) -> Values:
    """Return the shift at which the mean derivative crosses ``level``, or 0 if it never does."""
    xp = _arrays.namespace(level)
    low, high = bracket(objective, point, level, xp.ones_like(level))
    is_found = high - low < math.ldexp(1, _MOST_DOUBLINGS)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_above = _gradient_at(objective, point, middle) > level
        low = xp.where(is_above, low, middle)
        high = xp.where(is_above, middle, high)
    return (low + high) / 2 * is_found
