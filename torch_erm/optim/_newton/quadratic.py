"""Minimises the quadratic model of the loss, plus the penalty, on a working set."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import lasso, statistics
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE, gram_row_cost
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from ..._problem import Problem
from ...data._matrix import transposed
from .hessian import cholesky, cholesky_solve, sampled_hessian

_MOST_ROUNDS = 40
_ANDERSON_DEPTH = 5
# What a model is expected to need, when the two forms' costs are compared.
_TYPICAL_SWEEPS = 20


def minimise_model(
    problem: Problem, matrix: Matrix, curvature: Tensor, x: Tensor, gradient: Tensor, enough: float
) -> Tensor:
    """Return the minimiser, to within a subgradient of ``enough``. The last row of ``x`` is the bias."""
    n, width = matrix.shape[0], matrix.shape[1] + 1
    lengths = np.diff(matrix.indptr.numpy()).astype(np.float64)
    by_gram = n * gram_row_cost(width, float(np.square(lengths).sum()) / max(n, 1)) + width**2 * (
        width / BLAS_ADVANTAGE / 2 + 10
    )
    # Only the Gram form can be summed over ranks.
    use_gram = problem._world_size > 1 or by_gram < 2 * _TYPICAL_SWEEPS * (len(matrix.values) + n + 20 * width) + 1e6
    columns = None if use_gram else transposed(matrix)
    solutions = []
    for h, start, slope in zip(*(each.T.contiguous().numpy() for each in (curvature, x, gradient)), strict=True):
        if columns is None:
            solutions.append(_by_gram(problem, sampled_hessian(problem, matrix, h, 1, 0).numpy(), start, slope, enough))
        else:
            solutions.append(_by_columns(problem, columns, h, start, slope, enough))
    return torch.from_numpy(np.stack(solutions, 1))


def _by_gram(problem: Problem, hessian: Array, start: Array, gradient: Array, enough: float) -> Array:
    """Alternate sweeps, which find the support, with exact solves on it, which no conditioning can slow."""
    size, features = len(start) - (not problem.fit_intercept), len(start) - 1
    hessian, x, gradient = np.ascontiguousarray(hessian[:size, :size]), start[:size].copy(), gradient[:size].copy()
    penalised = np.arange(size) < features
    l1 = problem.l1 * penalised
    gradient += problem.l2 * penalised * x
    hessian.flat[:: size + 1] += problem.l2 * penalised + 1e-300
    for _ in range(_MOST_ROUNDS):
        if lasso.gram_sweeps(hessian, gradient, x, l1, 10 + 2_000_000 // (size**2 + 10_000), enough) <= enough:
            break
        _solve_on_support(hessian, gradient, x, l1)
    return np.append(x, start[size:])


def _solve_on_support(hessian: Array, gradient: Array, x: Array, l1: Array) -> None:
    """Head for the minimiser with the present signs, and drop each coordinate that reaches 0 on the way."""
    for _ in range(4):
        support = np.flatnonzero((x != 0) | (l1 == 0))
        if not len(support):
            return
        block, values = torch.from_numpy(hessian[np.ix_(support, support)]), x[support]
        slope = gradient[support] + l1[support] * np.sign(values)
        step = cholesky_solve(cholesky(block), torch.from_numpy(-slope)[:, None])[:, 0].numpy()
        crossing = (step * values < 0) & (l1[support] > 0)
        reach = np.divide(-values, step, out=np.full(len(step), np.inf), where=crossing)
        length = min(float(reach.min()), 1.0)
        moved = np.where(reach <= length, 0.0, values + length * step)
        gradient += (torch.from_numpy(moved - values) @ torch.from_numpy(hessian[support])).numpy()
        x[support] = moved
        if length == 1:
            return


def _by_columns(problem: Problem, columns: Matrix, h: Array, start: Array, gradient: Array, enough: float) -> Array:
    """Coordinate descent on the columns themselves, with Anderson extrapolation every few sweeps."""
    x, dz = start.copy(), np.zeros(len(h))
    diagonal, total = statistics.row_squares(columns, h) + 1e-300, float(h.sum())
    data, rows = (gradient, diagonal, np.arange(len(diagonal))), as_rows(columns)

    def value(x: Array, dz: Array) -> float:
        penalty = problem.l1 * np.abs(x[:-1]).sum() + problem.l2 / 2 * np.square(x[:-1]).sum()
        return float((gradient * (x - start)).sum() + (h * dz * dz).sum() / 2 + penalty)

    for _ in range(_MOST_ROUNDS):
        history = [(x.copy(), dz.copy())]
        for _ in range(_ANDERSON_DEPTH):
            worst = lasso.column_sweep(rows, h, data, x, dz, problem.l1, problem.l2)
            if problem.fit_intercept:
                slope = gradient[-1] + float((h * dz).sum())
                x[-1] -= slope / total
                dz -= slope / total
                worst = max(worst, abs(slope))
            if worst <= enough:
                return x
            history.append((x.copy(), dz.copy()))
        points, images = (torch.from_numpy(np.stack(part)) for part in zip(*history, strict=True))
        moves = points.diff(dim=0)
        products = moves @ moves.T
        products.diagonal().add_(1e-300)
        mix = cholesky_solve(cholesky(products), moves.new_ones(len(moves), 1))[:, 0]
        guess = (mix / mix.sum() @ points[1:]).numpy(), (mix / mix.sum() @ images[1:]).numpy()
        if value(*guess) < value(x, dz):
            x, dz = guess
    # A last sweep restores the exact zeros that extrapolation blurs.
    lasso.column_sweep(rows, h, data, x, dz, problem.l1, problem.l2)
    return x
