"""Proofs of accuracy. Any dual values that meet the dual problem's constraints give a lower bound on the optimum."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from .._core._intercept import bracket
from .._core._objective import Objective, Point
from .._core._unpenalised import affords_free_hessian
from .._support import _arrays
from .._support._arrays import Values
from ..losses._base import formulas_of, ignores_common_shift, is_compiled
from ._projection import Optimum, settled

# A gap may be this multiple of tol, times the part of the objective that the scores account for. At tol=1e-6, that
# holds the scores to 1% of their spread.
LENIENCE = 100
# Warm-started duals are shrunk by a power of 2 down to this one.
_LEAST_EXPONENT = -20
# Up to this multiple of a prediction, its terms' rounding averages out to less than the usual allowance.
_CANCELLING = 100
_REFINEMENTS = 3


class Bound(NamedTuple):
    """A number that is at most the optimum, and the dual values that prove it, if they are needed to."""

    value: float
    duals: Values = None
    optimum: Optimum = Optimum.UNKNOWN


def is_provable(objective: Objective) -> bool:
    """Tell whether the gap closes at the optimum. If not, no gap is claimed."""
    loss = objective.loss
    if not loss.is_convex or (loss.couples_outputs and not ignores_common_shift(loss)):
        return False
    if objective.has_free_weights:
        return loss.has_conjugate and affords_free_hessian(objective)
    return loss.has_conjugate or objective.penalty.strong_convexity > 0 or objective.floor > -math.inf


def trivial_bound(objective: Objective) -> Bound:
    return Bound(objective.floor if is_provable(objective) else -math.inf)


def best_bound(objective: Objective, point: Point, *candidates: Values) -> Bound:
    """Return the best bound that any of these dual values proves or, for a loss in torch, that the point does."""
    bounds = [trivial_bound(objective)]
    if not is_provable(objective):
        return bounds[0]
    if objective.has_free_weights:
        bounds = [*(_free_bound(objective, point, duals) for duals in candidates), *bounds]
    elif objective.loss.has_conjugate:
        bounds += [Bound(_lower_bound(objective, duals), duals) for duals in candidates]
    if not (objective.has_free_weights or is_compiled(objective.loss)):
        bounds.append(Bound(_tangent_bound(objective, point)))
    return max(bounds, key=lambda bound: bound.value)


def dual_objective(objective: Objective, duals: Values, slope: Values) -> float:
    """Return the dual objective, given ``slope = correlation(duals)``.

    It is a lower bound if the duals lie in their domain and, where there is an intercept, sum to zero.
    """
    scale = objective.penalty.feasible_scale(slope)
    if scale < 1:
        duals, slope = scale * duals, scale * slope
    return at_least_floor(objective, -objective.conjugate_total(duals) - objective.penalty.conjugate(slope))


def gap_at(objective: Objective, point: Point, bound: float) -> float:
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


def cancellation_allowance(objective: Objective, point: Point, affordable: float = 0.0) -> float:
    """Return a bound on the further rounding where a prediction is a difference of far larger terms.

    A rough bound, which spares a pass, is taken if it is ``affordable``.
    """
    if point.summary is not None and point.summary.rounding:
        return point.summary.rounding
    outputs = objective.mean_square_prediction(point)
    harmless = _CANCELLING**2 * (outputs + objective.target_size**2 + 1)
    terms = objective.mean_squared_norm * _arrays.dot(point.weight, point.weight)
    if terms <= harmless:
        return 0.0
    factor = 4 * objective.epsilon * math.sqrt(objective.mean_square_derivative(point))
    if factor * math.sqrt(terms) > affordable:
        terms = _arrays.dot(objective.column_squares[:, None] * point.weight, point.weight)
    return factor * math.sqrt(terms) if terms > harmless else 0.0


def implied_duals(objective: Objective, point: Point) -> tuple[Values, Values]:
    """Return the dual values that a point implies, shrunk as far as improves the bound, and their correlation."""
    duals = -point.derivative
    slope = objective.correlation(duals)

    def loss(exponent: float) -> float:
        scale = 2.0**exponent
        return objective.conjugate_total(scale * duals) + objective.penalty.conjugate(scale * slope)

    best = scipy.optimize.minimize_scalar(loss, bounds=(_LEAST_EXPONENT, 0), options={"xatol": 0.1}).x
    scale = 1.0 if loss(0) <= loss(best) else 2.0**best
    return scale * duals, scale * slope


def stationarity(objective: Objective, point: Point, gradient: Values) -> float:
    """Return ``L`` times the decrease that a proximal gradient step promises: ``‖∇‖² / 2`` without a penalty."""
    smoothness = objective.loss.smoothness if objective.loss.smoothness < math.inf else 1.0
    curvature = smoothness * objective.mean_squared_norm or 1.0
    decrease = objective.penalty.promised_decrease(point.weight, gradient[:-1], curvature)
    return curvature * decrease + _arrays.dot(gradient[-1], gradient[-1]) / 2


def at_least_floor(objective: Objective, bound: float) -> float:
    # Written so that NaN gives the floor too.
    return bound if bound > objective.floor else objective.floor


def balanced(objective: Objective, duals: Values) -> Values:
    """Return the duals moved into their domain and, where there is an intercept, made to sum to zero."""
    duals = objective.terms.feasible(duals)
    if not objective.fit_intercept:
        return duals
    return (_balance_classes if objective.loss.couples_outputs else _balance)(objective, duals)


def _lower_bound(objective: Objective, duals: Values) -> float:
    duals = balanced(objective, duals)
    return dual_objective(objective, duals, objective.correlation(duals))


def _free_bound(objective: Objective, point: Point, duals: Values) -> Bound:
    if (found := settled(objective, point, duals)) is None:
        return Bound(objective.floor)
    value = dual_objective(objective, found.duals, found.slope) - found.charge
    return Bound(at_least_floor(objective, value), found.duals, found.optimum)


def _balance(objective: Objective, duals: Values) -> Values:
    """Make each output's duals sum to zero, as a free intercept demands, by shrinking those of the heavier sign.

    They stay in the conjugate's domain if that holds 0, as it does for every loss with a least value. If they leave
    it, the conjugate is infinite, and they prove nothing.
    """
    xp = _arrays.namespace(duals)
    positive = duals.clip(min=0)
    negative = positive - duals
    up, down = objective.ranks.sum(
        xp.stack([_arrays.weighted_sum(objective.mass, part) for part in (positive, negative)])
    )
    common = xp.minimum(up, down)
    positive *= common / (up + (up == 0))
    negative *= common / (down + (down == 0))
    positive -= negative
    return positive


def _balance_classes(objective: Objective, duals: Values) -> Values:
    """Make the softmax duals sum to zero by shrinking each class's rows by a factor of its own."""
    targets, weighted = objective.target_tensor, _arrays.as_tensor(objective.mass[:, None] * duals)
    factors = class_factors(objective.ranks.sum(targets.T @ weighted))
    return duals * objective.own(targets @ _arrays.like(targets, factors))[:, None]


def class_factors(sums: Tensor) -> Array:
    """Return factors in [0, 1] that make these rows add up to zero. Each is the sum of one class's softmax duals.

    The rows form the generator of a Markov chain, and its stationary distribution gives the factors.
    """
    flows = sums.cpu().double().numpy()
    for null_vector in (_by_elimination, _by_projection) if np.isfinite(flows).all() else ():
        factors = null_vector(flows).clip(min=0)
        factors /= max(factors.max(), 1e-300)
        if factors.any() and np.abs(np.einsum("c,cd->d", factors, flows)).max() <= 1e-12 * np.abs(flows).max():
            return factors
    return np.zeros(len(flows))


def combination_of_flows(flows: Tensor, total: Tensor) -> Tensor:
    """Return small factors with which the rows sum to ``total``. A slight ridge makes them unique."""
    ridge = 1e-9 * flows.diagonal() + torch.finfo(flows.dtype).tiny
    *factorisation, _ = torch.linalg.lu_factor_ex(flows.T + ridge.diag())
    factors = torch.zeros_like(total)
    for _ in range(_REFINEMENTS):
        factors += torch.linalg.lu_solve(*factorisation, (total - factors @ flows)[:, None])[:, 0]
    return factors.nan_to_num(1.0, 1.0, 1.0)


def _by_elimination(flows: Array) -> Array:
    rows = torch.from_numpy(flows)
    return (1 - combination_of_flows(rows, rows.sum(0))).numpy()


def _by_projection(flows: Array) -> Array:
    # Projecting the ones onto the null space keeps the factors positive, also where classes never meet.
    basis: Array = scipy.linalg.null_space(flows.T, rcond=1e-13)
    return basis @ basis.sum(0)  # type: ignore[no-any-return]


def _tangent_bound(objective: Objective, point: Point) -> float:
    """Return a bound that needs no conjugate: a convex loss lies above its tangents, and above any mixture of them.

    Mixing the tangents at two intercepts makes the slope in the intercept 0. Mixing in the constant ``least_value``
    shrinks the slope in the weights to where the penalty can match it.
    """
    shares: list[Values] = [1.0]
    if objective.fit_intercept:
        slope = objective.mean(point.derivative)
        bend = objective.ranks.sum(objective.curvatures(point.predictions, point.derivative).sum(1))
        width = abs(slope) / (bend + (bend == 0)) + objective.epsilon * (1 + abs(point.bias))
        ends = bracket(objective, point, 0 * slope, width)
        tangents = [_tangent(objective, point.predictions + shift) for shift in ends]
        below, above = (objective.mean(derivative) for derivative, _ in tangents)
        if not ((below <= 0) & (above >= 0)).all():
            return objective.floor
        share = -below / (above - below + (above == below))
        shares = [1 - share, share]
    else:
        tangents = [_tangent(objective, point.predictions)]
    duals = -sum(share * derivative for share, (derivative, _) in zip(shares, tangents, strict=True))
    height = sum(float((share * height).sum()) for share, (_, height) in zip(shares, tangents, strict=True))
    slope = objective.correlation(duals)
    scale = objective.penalty.feasible_scale(slope)
    if scale < 1:
        height = scale * height + (1 - scale) * objective.floor
    return at_least_floor(objective, height - objective.penalty.conjugate(scale * slope))


def _tangent(objective: Objective, predictions: Values) -> tuple[Values, Values]:
    """Return the tangents' slopes, and for each output their mean height at a prediction of 0, less its rounding."""
    derivative = objective.terms.evaluate(predictions)[1]
    outputs = _arrays.as_tensor(predictions) + (0.0 if objective.offset is None else objective.offset)
    values = objective.own(formulas_of(objective.loss).value(outputs, objective.target_tensor))
    products = derivative * predictions
    return derivative, objective.mean(values - products - 32 * objective.epsilon * (abs(values) + abs(products)))
