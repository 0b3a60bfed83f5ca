"""Least squares with the elastic net on few features. One pass over the data serves all targets and all penalties."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import torch

from torch_erm_kernels import Penalty
from torch_erm_kernels.cpu import dense, lasso
from torch_erm_kernels.cpu.active_set import Factor
from torch_erm_kernels.interface import Array

from ..._certificate._duality import Bound, at_least_floor, best_bound
from ..._certificate._projection import Optimum
from ..._core._objective import Objective, Point, Summary
from ..._core._unpenalised import Columns, has_few_free
from ..._support import _arrays
from ..._support._arrays import Values
from .._interface import Proof
from .._path_method import Shortcut, bounds_together
from ..proximal._gram_descent import minimise_by_gram
from ._shifted import Shifted
from ._sums import Sums

# Taking the means off the sums at most triples their rounding.
_CENTRING = 3
_REFINEMENTS = 4
# The shares of its diagonal that a Gram matrix is tested to exceed.
_CLAIMED = (1e-3, 1e-6)
# The violation that the lasso may leave, as a share of tol times l1.
_SHARE_OF_TOL = 1e-3
# The sums serve as a proof if its gap is at most this share of tol.
_SHARE_FOR_SUMS = 0.5


class FromSums(Shortcut):
    """Where the sums' rounding could hide an error above ``tol``, the data is read again to refine and to prove."""

    def __init__(self, objective: Objective, sums: Sums, count: int, tol: float) -> None:
        self._tol = tol
        self._count = count
        self._sums = sums
        self._means = sums.gram[-1, :-1] * objective.fit_intercept
        self._level = sums.cross[-1] * objective.fit_intercept
        self._gram = sums.gram[:-1, :-1] - np.outer(self._means, self._means)
        self._cross = np.ascontiguousarray(sums.cross[:-1] - np.outer(self._means, self._level))
        self._spread = float((sums.squares - self._level**2).sum())
        self._errors = _CENTRING**0.5 * sums.row_errors[:-1]
        self._of_targets = np.array([self._level, _CENTRING**0.5 * sums.target_errors])
        self._square_level = _arrays.dot(self._level, self._level)
        # The lasso's matrix for the latest l2, and its factor on the features that were last in use.
        self._lasso: tuple[float, Array, Factor] | None = None
        self._least: tuple[float, Array] | None = None
        self.origin = Point(np.zeros_like(self._cross), self._level, None, None, max(self._spread, 0.0) / 2)
        self._latest = self.origin.weight, self._cross

    def attempts(self, place: int, objective: Objective) -> Iterator[Proof]:
        numbers = objective.penalty.kernel_form()
        assert numbers is not None
        if objective.has_free_weights:
            objective.learn_gram(self._sums.gram)
            if not self._least_curvatures(0.0).all():
                yield from [self._for_collinear_columns(objective)] if has_few_free(objective) else []
                return
        weight = self._stepped(*(self._latest if numbers.l1 else (self.origin.weight, self._cross)), numbers)
        self._latest = weight, self._slope(weight)
        proof, rounding = self._proof_from_sums(objective, *self._latest)
        if proof.point.objective - proof.bound.value + rounding <= _SHARE_FOR_SUMS * self._tol * proof.point.objective:
            yield proof
        for _ in range(_REFINEMENTS * objective.penalty.is_coercive):
            predictions = objective.data.times(weight)
            bias = objective.mean(objective.targets - predictions) * objective.fit_intercept
            point = objective.evaluate(weight, bias, predictions + bias)
            (bound,), (slope,) = bounds_together([objective], [-point.derivative])
            yield Proof(point, bound)
            weight = self._stepped(weight, slope, numbers)

    def evaluate(self, objective: Objective, weight: Array, bias: Array) -> Point:
        if objective.has_free_weights and not self._least_curvatures(0.0).all():
            return objective.evaluate(weight, bias)
        (point, _), rounding = self._proof_from_sums(objective, weight, self._slope(weight))
        if not rounding <= _SHARE_FOR_SUMS * self._tol * point.objective:
            return objective.evaluate(weight, bias)
        return point._replace(bias=bias, objective=point.objective + float(((bias - point.bias) ** 2).sum()) / 2)

    def _for_collinear_columns(self, objective: Objective) -> Proof:
        d = objective.data.width
        size, x = d + objective.fit_intercept, np.zeros_like(self._sums.cross)
        x[:size] = Columns(objective, np.arange(d)).whitening(None, np.arange(size)).solve(self._sums.cross[:size])
        point = objective.evaluate(x[:-1], x[-1])
        return Proof(point, best_bound(objective, point, -point.derivative))

    @functools.cached_property
    def _ridge(self) -> Shifted:
        is_empty = self._errors == 0
        return Shifted(self._gram + np.diag(is_empty) if is_empty.any() else self._gram, self._count)

    def _slope(self, weight: Array) -> Values:
        """Return the residuals' correlation with the columns."""
        if weight.shape[1] == 1:
            return self._cross - dense.symmetric_times(self._gram, weight[:, 0])[:, None]
        return self._cross - (torch.from_numpy(self._gram) @ torch.from_numpy(weight)).numpy()

    def _stepped(self, weight: Array, slope: Array, numbers: Penalty) -> Array:
        smooth = numbers.l2 * weight - slope
        if not numbers.l1:
            return weight - self._ridge.solve(numbers.l2, smooth)
        if self._lasso is None or self._lasso[0] != numbers.l2:
            hessian = self._gram.copy()
            _arrays.diagonal_of(hessian)[:] = np.maximum(hessian.diagonal(), self._errors**2 + 1e-300) + numbers.l2
            self._lasso = numbers.l2, hessian, Factor()
        _, hessian, factor = self._lasso
        solutions, gradients, strengths = weight.T.copy(), smooth.T.copy(), np.full(len(weight), numbers.l1)
        enough = _SHARE_OF_TOL * self._tol * numbers.l1
        for target in range(len(solutions)):
            minimise_by_gram(hessian, solutions[target], gradients[target], strengths, enough, factor)
        return np.ascontiguousarray(solutions.T)

    def _proof_from_sums(self, objective: Objective, weight: Array, slope: Array) -> tuple[Proof, float]:
        """Return the proof at the best intercept, and a bound on the rounding in its objective."""
        numbers, by_target = objective.penalty.kernel_form(), self._of_targets.copy()
        assert numbers is not None
        l1, l2, sums = numbers.l1, numbers.l2, (self._cross, self._means, self._errors)
        explained, left, size, square, steepest, beyond = lasso.totals(weight, slope, sums, l1, by_target)
        bias, errors = by_target[0], by_target[1]
        rounding = _arrays.dot(errors, errors) / 2
        with_targets = self._spread - explained
        residuals = with_targets - left
        value = residuals / 2 + l1 * size + l2 * square / 2
        # The dual values are the residuals, scaled into the L1 ball if there is no L2 term.
        scale = l1 / steepest if steepest > l1 and not l2 else 1.0
        bound = scale * with_targets - scale**2 * residuals / 2 - (beyond / (2 * l2) if l2 else 0.0) - 3 * rounding
        is_loose = not (l2 and value - bound <= _SHARE_FOR_SUMS**2 * self._tol * value)
        if not l1 and is_loose:
            gradient = abs(slope - l2 * weight) + np.outer(self._errors, errors)
            by_curvature = value - _arrays.dot(gradient, gradient / self._least_curvatures(l2)) / 2 - rounding
            bound = max(bound, by_curvature) if l2 else by_curvature
        scores = max(explained - left, 0.0)
        summary = Summary(
            scores + self._square_level, residuals, scores / 2, functools.partial(_gradient, slope), rounding
        )
        proved = Bound(at_least_floor(objective, bound), optimum=Optimum.UNKNOWN if l1 else Optimum.UNIQUE)
        return Proof(Point(weight, bias, None, None, value, summary), proved), rounding

    def _least_curvatures(self, ridge: float) -> Array:
        if self._least is None or self._least[0] != ridge:
            self._least = ridge, self._diagonal_below(ridge)
        return self._least[1]

    def _diagonal_below(self, ridge: float) -> Array:
        """Return a diagonal that the Hessian exceeds. On huge columns, the ridge alone would magnify the rounding."""
        # An empty column has no slope, so any curvature will do for it.
        size, is_empty = len(self._gram), self._errors == 0
        for share in _CLAIMED:
            claimed = share * self._gram.diagonal().clip(min=0)
            rest = self._gram.copy()
            _arrays.diagonal_of(rest)[:] += ridge / 2 - claimed - size**2 * self._errors**2 + is_empty
            if _arrays.try_cholesky(rest) is not None:
                return (claimed + ridge / 2 + is_empty * (not ridge))[:, None]  # type: ignore[no-any-return]
        return np.full((size, 1), ridge)


def _gradient(slope: Array) -> Values:
    return _arrays.stack_bias(-slope, 0 * slope[0])
