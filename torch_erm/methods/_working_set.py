"""Minimises the quadratic model of the loss, plus the penalty, on a working set."""

from __future__ import annotations

import functools

import numpy as np

import torch_erm_kernels as kernels
from torch_erm_kernels.interface import Array

from .. import _arrays
from .._arrays import Values
from .._objective import Objective
from ._column_descent import ColumnDescent
from ._costs import Costs
from ._curvature import is_stale
from ._gram_descent import minimise_by_gram
from ._proximal_gradient import minimise_by_products

# Transposing the columns costs about this many iterations on them.
_TRANSPOSING = 8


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

    def violation(self, x: Values, gradient: Values) -> float:
        """Return the largest distance from optimality."""
        of_bias = float(abs(gradient[-1]).max())
        return max(float(self.penalty.violation(x[:-1], gradient[:-1]).max()), of_bias) if len(x) > 1 else of_bias

    def minimise(self, curvature: Values, x: Values, gradient: Values, enough: float) -> Values:
        """Return the minimiser, to within a violation of ``enough``."""
        numbers = self.penalty.kernel_form()
        if numbers is None or numbers != kernels.Penalty(numbers.l1, numbers.l2):
            return minimise_by_products(self._objective, self.data, self.penalty, curvature, x, gradient, enough)
        solutions = np.empty(x.shape)
        hessians = self._hessians_for(curvature, numbers.l2) if self._credit <= 0 else None
        by_output = zip(_arrays.to_host(x).T.copy(), _arrays.to_host(gradient).T.copy(), strict=True)
        for output, (start, slope) in enumerate(by_output):
            if hessians is None:
                bends = curvature[output % len(curvature)]
                solutions[:, output], cost = self._columns.minimise(bends, start, slope, numbers, enough, self._credit)
                self._credit -= cost
            else:
                solutions[:, output] = minimise_by_gram(hessians[output % len(hessians)], start, slope, numbers, enough)
        return _arrays.like(x, solutions)

    def forget_hessians(self) -> None:
        self._hessians = None

    @functools.cached_property
    def _columns(self) -> ColumnDescent:
        return ColumnDescent(self.data, self._objective.fit_intercept)

    def _hessians_for(self, curvature: Values, l2: float) -> list[Array]:
        if self._hessians is None or is_stale(self._objective, curvature, self._hessians[0]):
            size = len(self.features) + self._objective.fit_intercept
            hessians = [np.ascontiguousarray(_arrays.to_host(self.data.gram(each))[:size, :size]) for each in curvature]
            for hessian in hessians:
                _arrays.diagonal_of(hessian)[:] += l2 * (np.arange(size) < len(self.features)) + 1e-300
            self._hessians = curvature, hessians
        return self._hessians[1]
