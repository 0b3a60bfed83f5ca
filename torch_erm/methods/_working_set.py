"""Minimises the quadratic model of the loss, plus the penalty, on a working set."""

from __future__ import annotations

import functools

import numpy as np

import torch_erm_kernels as kernels
from torch_erm_kernels.interface import Array

from .. import _arrays
from .._arrays import Values
from .._objective import Objective, Trial
from ._column_descent import ColumnDescent
from ._costs import Costs
from ._curvature import is_stale
from ._gram_descent import minimise_by_gram
from ._proximal_gradient import minimise_by_products
from ._softmax import has_joint_hessian, joint_hessian

# Transposing the columns costs about this many iterations on them.
_TRANSPOSING = 8
# A column is huge from this multiple of the median one.
_HUGE = 100


class WorkingSet:
    """A copy of some columns, on which the model is minimised. The last row of a point is its bias.

    For the elastic net, coordinate descent runs on the columns themselves until that has cost as much as their Gram
    matrix would, and on that from then on. Any other penalty gets proximal gradient steps.
    """

    def __init__(self, objective: Objective, features: Array) -> None:
        self.features = features
        chosen = objective.own(features)
        self.data = objective.data.columns(chosen)
        self.penalty = objective.penalty.restricted(chosen)
        self._objective = objective
        self._hessians: tuple[Values, list[Array]] | None = None
        costs = Costs.of(objective, self.data)
        # Only the Gram matrix can be summed over ranks, or brought from a device.
        has_columns = self.data.on_host and self.data.ranks.size == 1
        self._credit = costs.hessian(costs.num_rows) - _TRANSPOSING * costs.iteration if has_columns else 0.0
        self._is_joint = has_joint_hessian(objective, self.data)
        # A Hessian that costs next to nothing is not worth keeping.
        self._patience = 0.0 if costs.is_bound_by_python else 1.0

    def violation(self, x: Values, gradient: Values) -> float:
        """Return the largest distance from optimality. A huge column's counts as if the column were of usual size."""
        of_bias = float(abs(gradient[-1]).max())
        if len(x) == 1:
            return of_bias
        return max(float((self.penalty.violation(x[:-1], gradient[:-1]) * self._discounts).max()), of_bias)

    def minimise(self, here: Trial, curvature: Values, x: Values, gradient: Values, enough: float) -> Values:
        """Return the minimiser, to within a violation of ``enough``."""
        numbers = self.penalty.as_elastic_net()
        if numbers is None:
            return minimise_by_products(self._objective, self.data, self.penalty, curvature, x, gradient, enough)
        solutions, slopes = _arrays.to_host(x).T.copy(), _arrays.to_host(gradient).T.copy()
        if self._credit > 0 and not self._is_joint:
            for output, (start, slope) in enumerate(zip(solutions, slopes, strict=True)):
                bends = curvature[output % len(curvature)]
                solutions[output], cost = self._columns.minimise(bends, start, slope, numbers, enough, self._credit)
                self._credit -= cost
        else:
            self._by_gram(self._hessians_for(here, curvature, numbers.l2), solutions, slopes, numbers, enough)
        return _arrays.like(x, solutions.T.copy())

    def forget_hessians(self) -> None:
        self._hessians = None

    @functools.cached_property
    def _columns(self) -> ColumnDescent:
        return ColumnDescent(self.data, self._objective.fit_intercept)

    @functools.cached_property
    def _discounts(self) -> Values:
        sizes = _arrays.to_host(self.data.squares(self._objective.mass))[:-1, None] ** 0.5
        usual = _HUGE * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        return self._objective.own(usual / sizes.clip(min=usual))

    @functools.cached_property
    def _unknowns(self) -> tuple[Array, Array]:
        """Return which entries of a Hessian's rows are fitted, and which of those are weights."""
        copies = self._objective.num_outputs if self._is_joint else 1
        is_weight = np.tile(np.arange(len(self.features) + 1) < len(self.features), copies)
        fitted = np.flatnonzero(is_weight | self._objective.fit_intercept)
        return fitted, is_weight[fitted]

    def _by_gram(
        self, hessians: list[Array], x: Array, gradient: Array, numbers: kernels.Penalty, enough: float
    ) -> None:
        """Change ``x``, outputs × (features + 1), in place."""
        fitted, is_weight = self._unknowns
        rows = 1 if self._is_joint else len(x)
        for output, (own, slope) in enumerate(zip(x.reshape(rows, -1), gradient.reshape(rows, -1), strict=True)):
            free = own[fitted]
            smooth = slope[fitted] + numbers.l2 * is_weight * free
            minimise_by_gram(hessians[output % len(hessians)], free, smooth, numbers.l1 * is_weight, enough)
            own[fitted] = free

    def _hessians_for(self, here: Trial, curvature: Values, l2: float) -> list[Array]:
        objective = self._objective
        if self._hessians is None or is_stale(objective, curvature, self._hessians[0], self._patience):
            if self._is_joint:
                wholes = [joint_hessian(objective, self.data, here.derivative, curvature)]
            else:
                wholes = [self.data.gram(each) for each in curvature]
            fitted, is_weight = self._unknowns
            hessians = [_arrays.to_host(whole) for whole in wholes]
            hessians = hessians if objective.fit_intercept else [each[fitted].take(fitted, 1) for each in hessians]
            for hessian in hessians:
                _arrays.diagonal_of(hessian)[:] += l2 * is_weight + 1e-300
            self._hessians = curvature, hessians
        return self._hessians[1]
