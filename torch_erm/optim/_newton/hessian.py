"""Approximate Hessians from an importance sample of the rows, and what they cost."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import statistics
from torch_erm_kernels.cpu.dense import dot
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE, gram, gram_row_cost, importance_sample
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from ..._problem import Problem
from .base import total_over_ranks

_MOST_ENTRIES = 2**27
_ROWS_PER_FEATURE = 5


class Costs(NamedTuple):
    """Rough prices, in sparse multiply-adds. They come from shapes alone, so a solve never depends on the clock."""

    iteration: float
    row: float
    factorisation: float
    num_rows: float
    fewest_rows: float

    @classmethod
    def of(cls, problem: Problem, matrix: Matrix | None = None) -> Costs:
        """Price the problem's matrix, or some columns of it."""
        matrix, k = matrix or problem._examples.matrix, problem.num_outputs
        lengths = np.diff(matrix.indptr.numpy()).astype(np.float64)
        sums = np.array([len(lengths), matrix.values.numel(), dot(lengths, lengths)], dtype=np.float64)
        n, entries, squares = total_over_ranks(problem, sums).tolist()
        width, blocks = matrix.shape[1] + 1, 1 if problem.loss.name == "squared" else k
        products = 2 * entries * (1 + (k - 1) / 4) / (1 if matrix.indices is not None else 2)
        iteration = products + k * (20 * n + 20 * width) + 2e5
        factorisation = blocks * (width**3 / BLAS_ADVANTAGE / 2 + 8 * width**2)
        if blocks * width**2 > _MOST_ENTRIES:
            factorisation = math.inf
        row = blocks * gram_row_cost(width, squares / n)
        return cls(iteration, row, factorisation, n, min(n, _ROWS_PER_FEATURE * width))

    def first_rows(self, problem: Problem) -> float:
        """Return a sample size that costs about an iteration; more if one Hessian lasts for the whole solve."""
        return max(self.fewest_rows, self.iteration * (10 if problem.loss.name == "squared" else 1) / self.row)

    def hessian(self, rows: float) -> float:
        return self.factorisation + self.row * min(rows, self.num_rows)


def sampled_hessian(problem: Problem, matrix: Matrix, curvature: Array, share: float, seed: int) -> Array:
    """Estimate ``Σ_j curvature[j] a_j a_jᵀ`` from about ``share`` of the rows. ``a_j`` ends in a 1."""
    phase = seed * 40503 % 65521 / 65521
    rows, weights = importance_sample(
        curvature, problem._squared_norms, len(curvature) * (1 if share > 0.5 else share), phase
    )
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
