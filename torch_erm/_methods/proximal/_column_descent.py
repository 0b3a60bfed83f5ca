"""The elastic net on a quadratic that is given by columns of the data."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels.cpu import lasso, statistics
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from ..._core._penalties import Tables
from ..._support._arrays import cholesky, cholesky_solve, dot
from ...data._matrix import transposed
from ...data._operator import Operator

_MOST_ROUNDS = 40
ANDERSON_DEPTH = 5
# In multiply-adds, beside those of the entries.
_WORK_FOR_A_COLUMN = 20
_WORK_FOR_A_SWEEP = 1e4


class ColumnDescent:
    def __init__(self, data: Operator, fit_intercept: bool) -> None:
        self._columns = transposed(data.matrix)
        self._lengths = np.diff(self._columns.indptr.numpy())
        self._fit_intercept = fit_intercept

    def minimise(
        self, curvature: Array, start: Array, gradient: Array, penalty: Tables, enough: float, budget: float
    ) -> tuple[Array, float]:
        """Sweep over all columns, then a few times over those in use, then extrapolate as Anderson does; and repeat.

        Return the point, and its cost. After the first round, a cost above ``budget`` ends the work too.
        """
        roots, total, cost = np.sqrt(curvature), float(curvature.sum()), 0.0
        columns = lasso.scale_columns(as_rows(self._columns), roots)
        data = gradient, statistics.row_squares(self._columns, curvature) + 1e-300
        # The point and its image side by side, so that they are extrapolated as one.
        state = np.concatenate([start, np.zeros(len(curvature))])
        x, image = state[: len(start)], state[len(start) :]

        def sweep(order: Array) -> float:
            nonlocal cost
            entries = int(self._lengths[order].sum()) + len(image)
            cost += 2 * entries + _WORK_FOR_A_COLUMN * len(order) + _WORK_FOR_A_SWEEP
            worst = lasso.column_sweep(columns, order, data, x, image, penalty[:3])
            if not self._fit_intercept:
                return worst
            slope = gradient[-1] + dot(roots, image)
            x[-1] -= slope / total
            image[:] -= slope / total * roots
            return max(worst, abs(float(slope)))

        def value(state: Array) -> float:
            weight, moved = state[: len(start) - 1], state[len(start) :]
            if penalty.limits is not None and (weight != weight.clip(*penalty.limits)).any():
                return np.inf
            of_penalty = dot(penalty.l1, np.abs(weight)) + dot(penalty.l2 * weight, weight) / 2
            return dot(gradient, state[: len(start)] - start) + dot(moved, moved) / 2 + of_penalty

        history = np.empty((ANDERSON_DEPTH + 1, len(state)))
        # Ending on a whole sweep restores the exact zeros that extrapolation blurs.
        for rounds in range(_MOST_ROUNDS + 1):
            if sweep(np.arange(len(start) - 1)) <= enough or (rounds and cost >= budget) or rounds == _MOST_ROUNDS:
                break
            history[0] = state
            in_use = np.flatnonzero(x[:-1])
            for row in history[1:]:
                sweep(in_use)
                row[:] = state
            guess = extrapolate(history, len(start))
            if value(guess) < value(state):
                state[:] = guess
        return x, cost


def extrapolate(history: Array, size: int) -> Array:
    """Return the mixture of the later states whose moves, in their first ``size`` entries, most nearly cancel."""
    moves = np.diff(history[:, :size], axis=0)
    products = np.einsum("ai,bi->ab", moves, moves) + 1e-300 * np.eye(len(moves))
    mix = cholesky_solve(cholesky(products / products.max()), np.ones(len(moves)))
    guess: Array = np.einsum("a,ai->i", mix / mix.sum(), history[1:])
    return guess
