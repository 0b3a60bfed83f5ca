"""One pass over the rows for a few vectors, each of which stays contiguous. BLAS is slow on so few."""

from __future__ import annotations

import functools

import numpy as np

from ..interface import Array
from .jit import kernel
from .rows import Rows, row_add, row_dot
from .threads import in_threads, sum_in_threads


def predictions(X: Rows, points: Array) -> Array:
    """Return a row of predictions for each row of ``points``, which ends in its bias."""
    out = np.empty((len(points), len(X[2]) - 1))
    in_threads(functools.partial(_predict, X, points, out), out.shape[1], len(X[0]) * len(points))
    return out


def moments(X: Rows, width: int, coefficients: Array) -> Array:
    """Return ``Σ_j coefficients[c, j] a_j`` for each ``c``, where ``a_j`` is the row and a 1."""

    def partial_sum(start: int, stop: int) -> Array:
        out = np.zeros((len(coefficients), width + 1))
        _add_moments(X, coefficients, out, start, stop)
        return out

    size = len(coefficients) * width
    return sum_in_threads(partial_sum, coefficients.shape[1], len(X[0]) * len(coefficients), size)


@kernel
def _predict(X: Rows, points: Array, out: Array, start: int, stop: int) -> None:
    for j in range(start, stop):
        for c in range(len(points)):
            out[c, j] = row_dot(X, j, points[c], None) + points[c, -1]


@kernel
def _add_moments(X: Rows, coefficients: Array, out: Array, start: int, stop: int) -> None:
    for j in range(start, stop):
        for c in range(len(out)):
            if coefficients[c, j] != 0:
                row_add(X, j, coefficients[c, j], out[c])
                out[c, -1] += coefficients[c, j]
