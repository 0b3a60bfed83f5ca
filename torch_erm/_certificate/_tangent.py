"""The lower bound for a convex loss that has no conjugate, as a user's own may not."""

from __future__ import annotations

from .._core._intercept import bracket
from .._core._objective import Objective, Point
from .._support import _arrays
from .._support._arrays import Values
from ..losses._base import formulas_of
from ._duality import at_least_floor


def tangent_bound(objective: Objective, point: Point) -> float:
    """Return a bound that needs no conjugate: a convex loss lies above its tangents, and above any mixture of them.

    Mixing the tangents at two intercepts makes the slope in the intercept 0. Mixing in the constant ``least_value``
    shrinks the slope in the weights to where the penalty can match it.
    """
    shares: list[Values] = [objective.zeros(objective.num_outputs) + 1]
    if objective.fit_intercept:
        slope = objective.mean(point.derivative)
        curvature = objective.ranks.sum(objective.curvatures(point.predictions, point.derivative).sum(1))
        width = abs(slope) / (curvature + (curvature == 0)) + objective.epsilon * (1 + abs(point.bias))
        ends = bracket(objective, point, 0 * slope, width)
        tangents = [_tangent(objective, point.predictions + shift) for shift in ends]
        below, above = (objective.mean(derivative) for derivative, _ in tangents)
        if not ((below <= 0) & (above >= 0)).all():
            return objective.floor
        share = -below / (above - below + (above == below))
        shares = [1 - share, share]
    else:
        tangents = [_tangent(objective, point.predictions)]
    mixed = (share * derivative for share, (derivative, _) in zip(shares, tangents, strict=True))
    duals = -sum(mixed, 0 * point.derivative)
    height = sum(float((share * height).sum()) for share, (_, height) in zip(shares, tangents, strict=True))
    slope = objective.correlation(duals)
    scale = objective.penalty.feasible_scale(slope)
    if scale < 1:
        height = scale * height + (1 - scale) * objective.floor
    return at_least_floor(objective, height - objective.penalty.conjugate(scale * slope))


def _tangent(objective: Objective, predictions: Values) -> tuple[Values, Values]:
    """Return the tangents' slopes, and for each output their mean height at a prediction of 0, less its rounding."""
    derivative = objective.terms.evaluate(predictions)[1]
    outputs = _arrays.as_tensor(objective.terms.inputs(predictions))
    values = objective.own(formulas_of(objective.loss).value(outputs, objective.target_tensor))
    products = derivative * predictions
    return derivative, objective.mean(values - products - 32 * objective.epsilon * (abs(values) + abs(products)))
