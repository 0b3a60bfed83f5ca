"""Least squares with the elastic net on few features. One pass over the data serves all targets and all penalties."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import torch

from torch_erm_kernels import Penalty
from torch_erm_kernels.cpu import dense
from torch_erm_kernels.cpu.active_set import Factor
from torch_erm_kernels.interface import Array

from .. import _arrays
from .._arrays import Values
from .._duality import Bound, at_least_floor
from .._objective import Objective, Point, Summary
from ..methods._gram_descent import minimise_by_gram
from ..methods._interface import Proof
from ._interface import bounds_together
from ._shifted import Shifted
from ._sums import Sums

# Taking the means off the sums at most triples their rounding.
_CENTRING = 3
_REFINEMENTS = 4
# The share of its diagonal that a Gram matrix is tested to exceed.
_CLAIMED = 1e-3
# The violation that the lasso may leave, as a share of tol times l1.
_SHARE_OF_TOL = 1e-3
# The sums serve as a proof if its gap is at most this share of tol.
_SHARE_FOR_SUMS = 0.5


class FromSums:
    """Where the sums' rounding could hide an error above ``tol``, the data is read again to refine and to prove."""

    def __init__(self, objective: Objective, sums: Sums, count: int, tol: float) -> None:
        self._tol = tol
        self._count = count
        self._sums = sums
        self._means = sums.gram[-1, :-1, None] * objective.fit_intercept
        self._level = sums.cross[-1] * objective.fit_intercept
        self._gram = sums.gram[:-1, :-1] - self._means * self._means.T
        self._cross = sums.cross[:-1] - self._means * self._level
        self._spread = float((sums.squares - self._level**2).sum())
        self._weight = np.zeros_like(self._cross)
        # The lasso's matrix for the latest l2, and its factor on the features that were last in use.
        self._lasso: tuple[float, Array, Factor] | None = None
        self.origin = Point(self._weight, self._level, None, None, max(self._spread, 0.0) / 2)

    def attempts(self, place: int, objective: Objective) -> Iterator[Proof]:
        numbers = objective.penalty.as_elastic_net()
        assert numbers is not None
        start = self._weight if numbers.l1 else self.origin.weight
        weight = self._weight = self._stepped(start, self._slope(start), numbers)
        bias = self._level - _arrays.weighted_sum(self._means[:, 0], weight)
        proof, rounding = self._proof_from_sums(objective, weight, bias)
        if proof.point.objective - proof.bound.value + rounding <= _SHARE_FOR_SUMS * self._tol * proof.point.objective:
            yield proof
        for _ in range(_REFINEMENTS):
            predictions = objective.data.times(weight)
            bias = objective.mean(objective.targets - predictions) * objective.fit_intercept
            point = objective.evaluate(weight, bias, predictions + bias)
            (bound,), (slope,) = bounds_together([objective], [-point.derivative])
            yield Proof(point, bound)
            weight = self._stepped(weight, slope, numbers)

    def evaluate(self, objective: Objective, weight: Array, bias: Array) -> Point:
        (point, _), rounding = self._proof_from_sums(objective, weight, bias)
        return point if rounding <= _SHARE_FOR_SUMS * self._tol * point.objective else objective.evaluate(weight, bias)

    @functools.cached_property
    def _ridge(self) -> Shifted:
        return Shifted(self._gram, self._count)

    def _slope(self, weight: Array) -> Values:
        """Return the residuals' correlation with the columns."""
        if weight.shape[1] == 1:
            return self._cross - dense.symmetric_times(self._gram, weight[:, 0])[:, None]
        if not weight.any():
            return self._cross
        return self._cross - (torch.from_numpy(self._gram) @ torch.from_numpy(weight)).numpy()

    def _stepped(self, weight: Array, slope: Array, numbers: Penalty) -> Array:
        smooth = numbers.l2 * weight - slope
        if not numbers.l1:
            return weight - self._ridge.solve(numbers.l2, smooth)
        if self._lasso is None or self._lasso[0] != numbers.l2:
            hessian = self._gram.copy()
            least = self._sums.row_errors[:-1] ** 2 + 1e-300
            _arrays.diagonal_of(hessian)[:] = np.maximum(hessian.diagonal(), least) + numbers.l2
            self._lasso = numbers.l2, hessian, Factor()
        _, hessian, factor = self._lasso
        solutions, strengths = weight.T.copy(), np.full(len(weight), numbers.l1)
        for x, gradient in zip(solutions, smooth.T.copy(), strict=True):
            minimise_by_gram(hessian, x, gradient, strengths, _SHARE_OF_TOL * self._tol * numbers.l1, factor)
        return np.ascontiguousarray(solutions.T)

    def _least_curvatures(self, ridge: float) -> Array:
        """Return a diagonal that the Hessian exceeds. On huge columns, the ridge alone would magnify the rounding."""
        claimed, size = _CLAIMED * self._gram.diagonal().clip(min=0), len(self._gram)
        unsure = size * (_CENTRING + size) * self._sums.row_errors[:-1] ** 2
        rest = self._gram + np.diag(ridge / 2 - claimed - unsure)
        return claimed + ridge / 2 if _arrays.try_cholesky(rest) is not None else np.full(size, ridge)

    def _proof_from_sums(self, objective: Objective, weight: Array, bias: Array) -> tuple[Proof, float]:
        """Return the proof, and a bound on the rounding in its objective."""
        sums, penalty, slope = self._sums, objective.penalty, self._slope(weight)
        excess = (bias - self._level + _arrays.weighted_sum(self._means[:, 0], weight)) * objective.fit_intercept
        explained, left = _arrays.dot(self._cross, weight), _arrays.dot(slope, weight)
        with_targets = self._spread - explained
        residuals = with_targets - left
        value = (residuals + _arrays.dot(excess, excess)) / 2 + penalty.value(weight)
        errors = sums.target_errors + _arrays.weighted_sum(sums.row_errors[:-1], abs(weight))
        rounding = _CENTRING * _arrays.dot(errors, errors)
        steepest = abs(slope) + _CENTRING * sums.row_errors[:-1, None] * errors
        scale = penalty.feasible_scale(steepest)
        conjugate = penalty.conjugate(scale * steepest)
        bound = scale * with_targets - scale**2 * residuals / 2 - conjugate - 3 / 2 * rounding
        if penalty.is_quadratic and not value - bound <= _SHARE_FOR_SUMS**2 * self._tol * value:
            unsure = abs(slope - penalty.strong_convexity * weight) + (steepest - abs(slope))
            fall = _arrays.dot(unsure, unsure / self._least_curvatures(penalty.strong_convexity)[:, None]) / 2
            bound = max(bound, residuals / 2 + penalty.value(weight) - fall - rounding / 2)
        scores = max(explained - left, 0.0)
        gradient = functools.partial(_arrays.stack_bias, self._means * excess - slope, excess)
        summary = Summary(scores + _arrays.dot(self._level, self._level), residuals, scores / 2, gradient, rounding / 2)
        point = Point(weight, bias, None, None, value, summary)
        return Proof(point, Bound(at_least_floor(objective, bound))), summary.rounding
