"""Approximate Hessians from an importance sample of the rows."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import statistics
from torch_erm_kernels.cpu.gram import gram, importance_sample
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from ..._problem import Problem
from .base import total_over_ranks


def sampled_hessian(problem: Problem, matrix: Matrix, curvature: Array, share: float, seed: int) -> Array:
    """Estimate ``Σ_j curvature[j] a_j a_jᵀ`` from about ``share`` of the rows. ``a_j`` ends in a 1."""
    phase = seed * 40503 % 65521 / 65521
    count = len(curvature) * (1 if share > 0.5 else share)
    rows, weights = importance_sample(curvature, problem._squared_norms, count, phase)
    hessian = gram(as_rows(matrix), matrix.shape[1] + 1, rows, weights)
    if len(rows) < np.count_nonzero(curvature):
        # A rare feature may miss the sample, and too small a curvature does far more harm than too large a one.
        np.fill_diagonal(hessian, np.maximum(hessian.diagonal(), hessian_diagonal(matrix, curvature)))
    total: Array = total_over_ranks(problem, hessian)
    return total


def hessian_diagonal(matrix: Matrix, curvature: Array) -> Array:
    return np.append(statistics.column_squares(matrix, curvature), curvature.sum())


def drift(problem: Problem, curvature: Array, before: Array) -> float:
    """Return by what share of their sum the examples' curvatures have changed."""
    changed, total = total_over_ranks(problem, np.array([np.abs(curvature - before).sum(), curvature.sum()]))
    return float(changed / max(total, 1e-300))
