"""Minimises the quadratic model of the loss, plus the penalty, on a working set."""

from __future__ import annotations

import functools

import numpy as np

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import lasso, statistics
from torch_erm_kernels.cpu.dense import cholesky, cholesky_solve, dot
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from ..._problem import Problem
from ...data._matrix import transposed
from .costs import Costs
from .hessian import drift, sampled_hessian

_MOST_ROUNDS = 40
_ANDERSON_DEPTH = 5
# A Hessian serves until the examples' curvatures have changed by this share of their sum.
_STALE = 0.15


class WorkingSet:
    """A copy of some columns, on which coordinate descent minimises the model.

    It runs on the columns themselves until that has cost as much as their Gram matrix would, and on that from then on.
    """

    def __init__(self, problem: Problem, features: Array, matrix: Matrix) -> None:
        self.problem, self.features, self.matrix, self.rows = problem, features, matrix, as_rows(matrix)
        self._costs = costs = Costs.of(problem, matrix)
        self._hessians: tuple[Array, list[Array]] | None = None
        # Only the Gram matrix can be summed over ranks. Elsewhere, transposing the columns has its price too.
        self._credit = 0.0 if problem._world_size > 1 else costs.hessian(costs.num_rows) - 8 * costs.iteration

    def minimise(self, curvature: Array, x: Array, gradient: Array, enough: float) -> Array:
        """Return the minimiser, to within a subgradient of ``enough``. The last row of ``x`` is the bias."""
        solutions = np.empty(x.shape)
        hessians = self._hessians_for(curvature) if self._credit <= 0 else None
        for output, (start, slope) in enumerate(zip(x.T.copy(), gradient.T.copy(), strict=True)):
            if hessians is None:
                solutions[:, output] = self._by_columns(curvature[output % len(curvature)], start, slope, enough)
            else:
                solutions[:, output] = self._by_gram(hessians[output % len(hessians)], start, slope, enough)
        return solutions

    def forget_hessians(self) -> None:
        self._hessians = None

    def _hessians_for(self, curvature: Array) -> list[Array]:
        problem = self.problem
        if self._hessians is None or drift(problem, curvature, self._hessians[0]) > _STALE:
            size, hessians = len(self.features) + problem.fit_intercept, []
            for each in curvature:
                hessian = np.ascontiguousarray(sampled_hessian(problem, self.matrix, each, 1, 0)[:size, :size])
                hessian.flat[:: size + 1] += problem.l2 * (np.arange(size) < len(self.features)) + 1e-300
                hessians.append(hessian)
            self._hessians = curvature, hessians
        return self._hessians[1]

    def _by_gram(self, hessian: Array, x: Array, gradient: Array, enough: float) -> Array:
        """Alternate sweeps, which find the support, with exact solves on it, which no conditioning can slow."""
        size = len(hessian)
        penalised = np.arange(size) < len(self.features)
        free, l1 = x[:size], self.problem.l1 * penalised
        gradient = gradient[:size] + self.problem.l2 * penalised * free
        for _ in range(_MOST_ROUNDS):
            if lasso.gram_sweeps(hessian, gradient, free, l1, 20 + 2_000_000 // (size**2 + 10_000), enough) <= enough:
                break
            _solve_on_support(hessian, gradient, free, l1)
        return x

    @functools.cached_property
    def _columns(self) -> Matrix:
        return transposed(self.matrix)

    def _by_columns(self, h: Array, start: Array, gradient: Array, enough: float) -> Array:
        """Sweep over all columns, then a few times over those in use, then extrapolate as Anderson does; and repeat."""
        problem, roots, total = self.problem, np.sqrt(h), float(h.sum())
        columns, lengths = lasso.scale_columns(as_rows(self._columns), roots), np.diff(self._columns.indptr.numpy())
        data = gradient, statistics.row_squares(self._columns, h) + 1e-300
        # The point and its image side by side, so that they are extrapolated as one.
        state = np.concatenate([start, np.zeros(len(h))])
        x, image = state[: len(start)], state[len(start) :]

        def sweep(order: Array) -> float:
            self._credit -= 2 * (int(lengths[order].sum()) + 10 * len(order)) + 2 * len(h) + 1e4
            worst = lasso.column_sweep(columns, order, data, x, image, problem.l1, problem.l2)
            if not problem.fit_intercept:
                return worst
            slope = gradient[-1] + dot(roots, image)
            x[-1] -= slope / total
            image[:] -= slope / total * roots
            return max(worst, abs(float(slope)))

        def value(state: Array) -> float:
            weight, moved = state[: len(start) - 1], state[len(start) :]
            penalty = problem.l1 * float(np.abs(weight).sum()) + problem.l2 / 2 * dot(weight, weight)
            return dot(gradient, state[: len(start)] - start) + dot(moved, moved) / 2 + penalty

        history = np.empty((_ANDERSON_DEPTH + 1, len(state)))
        # Ending on a whole sweep restores the exact zeros that extrapolation blurs.
        for rounds in range(_MOST_ROUNDS + 1):
            if sweep(np.arange(len(lengths))) <= enough or (rounds and self._credit <= 0) or rounds == _MOST_ROUNDS:
                break
            history[0], in_use = state, np.flatnonzero(x[:-1])
            for row in history[1:]:
                sweep(in_use)
                row[:] = state
            moves = np.diff(history[:, : len(start)], axis=0)
            products = np.einsum("ai,bi->ab", moves, moves) + 1e-300 * np.eye(len(moves))
            mix = cholesky_solve(cholesky(products / products.max()), np.ones(len(moves)))
            guess = np.einsum("a,ai->i", mix / mix.sum(), history[1:])
            if value(guess) < value(state):
                state[:] = guess
        return x


def _solve_on_support(hessian: Array, gradient: Array, x: Array, l1: Array) -> None:
    """Head for the minimiser with the present signs, and drop each coordinate that reaches 0 on the way."""
    for _ in range(4):
        support = np.flatnonzero((x != 0) | (l1 == 0))
        if not len(support):
            return
        rows, values = hessian[support], x[support]
        step = cholesky_solve(cholesky(rows.take(support, 1)), -gradient[support] - l1[support] * np.sign(values))
        crossing = (step * values < 0) & (l1[support] > 0)
        reach = np.divide(-values, step, out=np.full(len(step), np.inf), where=crossing)
        length = min(float(reach.min()), 1.0)
        x[support] = np.where(reach <= length, 0.0, values + length * step)
        gradient += np.einsum("a,ai->i", x[support] - values, rows)
        if length == 1:
            return
