"""Certifies least squares from its sums over the rows, with a worst-case bound on their rounding. It needs no pass."""

from __future__ import annotations

import functools

import numpy as np
import torch

from torch_erm_kernels.cpu import dense, lasso
from torch_erm_kernels.interface import Array

from .._core._objective import Objective, Summary
from .._core._sums import Sums
from .._support import _arrays
from .._support._arrays import Values
from ._duality import Bound, Certificate, at_least_floor
from ._projection import Optimum

# Taking the means off the sums at most triples their rounding.
_CENTRING = 3
# The shares of its diagonal that a Gram matrix is tested to exceed.
_CLAIMED = (1e-3, 1e-6)
# The sums serve if the gap, with their rounding, is at most this share of tol.
_SHARE_OF_TOL = 0.5


class CentredSums:
    """The sums of the columns and the targets less their means, which leaves the intercept out of the problem.

    Attributes:
        gram, cross: Of the columns with each other, and with the targets.
        level, spread: The targets' means, and the sum of their variances.
        errors: The rounding in an entry of ``gram`` is at most the product of these for its two columns.
    """

    def __init__(self, sums: Sums, fit_intercept: bool, tol: float) -> None:
        self._tol = _SHARE_OF_TOL * tol
        self._means = sums.gram[-1, :-1] * fit_intercept
        self.level = sums.cross[-1] * fit_intercept
        self.gram = sums.gram[:-1, :-1] - np.outer(self._means, self._means)
        self.cross = np.ascontiguousarray(sums.cross[:-1] - np.outer(self._means, self.level))
        self.spread = float((sums.squares - self.level**2).sum())
        self.errors = _CENTRING**0.5 * sums.row_errors[:-1]
        self._of_targets = np.array([self.level, _CENTRING**0.5 * sums.target_errors])
        self._square_level = _arrays.dot(self.level, self.level)
        self._least: tuple[float, Array] | None = None

    @property
    def is_singular(self) -> bool:
        return not self._least_curvatures(0.0).all()

    def correlation(self, weight: Array) -> Array:
        """Return the residuals' with the columns."""
        if weight.shape[1] == 1:
            product = dense.symmetric_times(self.gram, weight[:, 0])[:, None]
        else:
            product = (torch.from_numpy(self.gram) @ torch.from_numpy(weight)).numpy()
        difference: Array = self.cross - product
        return difference

    def certify(self, objective: Objective, weight: Array, correlation: Array) -> Certificate | None:
        """At the best intercept. Return ``None`` unless the gap is well within ``tol``."""
        point, bound = self._summary_and_bound(objective, weight, correlation)
        is_enough = point.objective - bound.value + point.rounding <= self._tol * point.objective
        return Certificate(point, bound) if is_enough else None

    def evaluate(self, objective: Objective, weight: Array, bias: Values) -> Summary | None:
        """Return ``None`` if the sums' rounding is too large for ``tol``."""
        point, _ = self._summary_and_bound(objective, weight, self.correlation(weight))
        if not point.rounding <= self._tol * point.objective:
            return None
        return point._replace(bias=bias, objective=point.objective + float(((bias - point.bias) ** 2).sum()) / 2)

    def _summary_and_bound(self, objective: Objective, weight: Array, correlation: Array) -> tuple[Summary, Bound]:
        (l1, l2), by_target = objective.penalty.strengths, self._of_targets.copy()
        sums = self.cross, self._means, self.errors
        explained, left, size, square, steepest, beyond = lasso.totals(weight, correlation, sums, l1, by_target)
        bias, errors = by_target[0], by_target[1]
        rounding = _arrays.dot(errors, errors) / 2
        with_targets = self.spread - explained
        residuals = with_targets - left
        value = residuals / 2 + l1 * size + l2 * square / 2
        # The dual values are the residuals, scaled into the L1 ball if there is no L2 term.
        scale = l1 / steepest if steepest > l1 and not l2 else 1.0
        bound = scale * with_targets - scale**2 * residuals / 2 - (beyond / (2 * l2) if l2 else 0.0) - 3 * rounding
        is_loose = not (l2 and value - bound <= _SHARE_OF_TOL * self._tol * value)
        if not l1 and is_loose:
            gradient = abs(correlation - l2 * weight) + np.outer(self.errors, errors)
            by_curvature = value - _arrays.dot(gradient, gradient / self._least_curvatures(l2)) / 2 - rounding
            bound = max(bound, by_curvature) if l2 else by_curvature
        scores, of_data = max(explained - left, 0.0), functools.partial(_gradient, correlation)
        point = Summary(weight, bias, value, scores + self._square_level, residuals, scores / 2, of_data, rounding)
        return point, Bound(at_least_floor(objective, bound), optimum=Optimum.UNKNOWN if l1 else Optimum.UNIQUE)

    def _least_curvatures(self, ridge: float) -> Array:
        if self._least is None or self._least[0] != ridge:
            self._least = ridge, self._diagonal_below(ridge)
        return self._least[1]

    def _diagonal_below(self, ridge: float) -> Array:
        """Return a diagonal that the Hessian exceeds. On huge columns, the ridge alone would magnify the rounding."""
        # An empty column has no slope, so any curvature will do for it.
        size, is_empty = len(self.gram), self.errors == 0
        for share in _CLAIMED:
            claimed = share * self.gram.diagonal().clip(min=0)
            rest = self.gram.copy()
            _arrays.diagonal_of(rest)[:] += ridge / 2 - claimed - size**2 * self.errors**2 + is_empty
            if _arrays.try_cholesky(rest) is not None:
                return (claimed + ridge / 2 + is_empty * (not ridge))[:, None]  # type: ignore[no-any-return]
        return np.full((size, 1), ridge)


def _gradient(correlation: Array) -> Values:
    return _arrays.stack_bias(-correlation, 0 * correlation[0])
