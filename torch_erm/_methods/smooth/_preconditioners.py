"""Approximate inverse Hessians of the objective."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..._core._objective import Objective
from ..._core._unpenalised import Columns
from ..._support import _arrays
from ..._support._arrays import Values

# Stands in for a penalty where there is none.
_LEAST_RIDGE = 1e-14
# Where that has to suit any scale, it is this share of what a column's curvature would be if all examples' were alike.
_SLIGHT = 1e-9
# Below this share of the penalty's curvature, the loss counts as flat in the bias.
_FLAT = 1e-8
# Above this share of the rows, a sample saves too little to be worth its error.
_LARGEST_SHARE = 0.5


class Preconditioner(Protocol):
    def __call__(self, vector: Values) -> Values: ...


class Diagonal:
    def __init__(self, objective: Objective, curvature: Values) -> None:
        squares = [_add_penalty(objective, objective.data.squares(each)) for each in curvature]
        self._diagonal = _arrays.namespace(curvature).stack(squares, 1)

    def __call__(self, vector: Values) -> Values:
        return vector / self._diagonal


class Factored:
    """A Hessian for each output, from an importance sample of about ``share`` of the rows."""

    def __init__(self, objective: Objective, curvature: Values, share: float, seed: int) -> None:
        self._size = size = objective.data.width + objective.fit_intercept
        # Near the golden ratio, so that successive seeds give samples that differ.
        phase = seed * 40503 % 65521 / 65521
        self._factors = []
        for each in curvature:
            hessian = objective.data.gram(each, 1.0 if share > _LARGEST_SHARE else share, phase)
            _add_penalty(objective, _arrays.diagonal_of(hessian))
            self._factors.append(_arrays.cholesky(hessian[:size, :size]))

    def __call__(self, vector: Values) -> Values:
        result = _arrays.zeros(vector, *vector.shape)
        for output in range(vector.shape[1]):
            factor = self._factors[output % len(self._factors)]
            result[: self._size, output] = _arrays.cholesky_solve(factor, vector[: self._size, output])
        return result


class Whitened:
    """Each output's whole Hessian, for collinear columns without a penalty. It takes no step along a flat direction."""

    def __init__(self, objective: Objective, curvature: Values) -> None:
        columns, width = Columns(objective, np.arange(objective.data.width)), objective.data.width
        self._size = width + objective.fit_intercept
        # Where the loss is flat, it may still slope.
        least = (
            _SLIGHT * objective.sample_weight * (objective.ranks.sum(float(curvature.sum())) / len(curvature) or 1.0)
        )
        curvatures = [None] if objective.is_least_squares else curvature + least
        self._whitenings = [columns.whitening(each, np.arange(self._size)) for each in curvatures]

    def __call__(self, vector: Values) -> Values:
        right, result = _arrays.to_host(vector).astype(np.float64)[: self._size], np.zeros(vector.shape)
        for first, whitening in enumerate(self._whitenings):
            outputs = slice(first, None, len(self._whitenings))
            result[: self._size, outputs] = whitening.solve(right[:, outputs])
        return _arrays.like(vector, result)


class Centring:
    """Centres the columns and scales them all alike, so that the weights stay in the span of the centred rows."""

    def __init__(self, objective: Objective) -> None:
        self._means = objective.column_means[:, None] * objective.fit_intercept
        spread = objective.mean_squared_norm - _arrays.dot(self._means, self._means)
        # About the curvature along one of the directions that the rows span.
        self._scale = min(objective.data.counts.rows, len(self._means)) / (max(spread, 0.0) or 1.0)

    def __call__(self, vector: Values) -> Values:
        of_weight = self._scale * (vector[:-1] - self._means * vector[-1])
        return _arrays.stack_bias(of_weight, vector[-1] - (self._means * of_weight).sum(0))


def _add_penalty(objective: Objective, diagonal: Values) -> Values:
    if objective.has_free_weights:
        curvature = float(diagonal[-1]) or 1.0
        diagonal[:-1] += _SLIGHT * curvature * _arrays.like(diagonal, objective.column_squares) + 1e-300
        diagonal[-1] = curvature
        return diagonal
    ridge = objective.penalty.strong_convexity or _LEAST_RIDGE
    diagonal[:-1] += ridge
    # Where the loss is flat, the bias is given the weights' curvature.
    least = max(ridge, _LEAST_RIDGE)
    if diagonal[-1] < _FLAT * min(least, 1):
        diagonal[-1] = least
    return diagonal
