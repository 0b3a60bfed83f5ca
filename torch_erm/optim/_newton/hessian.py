"""Approximate Hessians from an importance sample of the rows, and what they cost."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import statistics
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE, gram, gram_row_cost
from torch_erm_kernels.interface import Array

from ..._problem import Problem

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
    def of(cls, problem: Problem) -> Costs:
        matrix, k = problem._examples.matrix, problem.num_outputs
        lengths = np.diff(matrix.indptr.numpy()).astype(np.float64)
        sums = torch.tensor([len(lengths), len(matrix.values), np.square(lengths).sum()], dtype=torch.float64)
        n, entries, squares = problem._sum_over_ranks(sums).tolist()
        width, blocks = matrix.shape[1] + 1, 1 if problem.loss.name == "squared" else k
        products = 2 * entries * (1 + (k - 1) / 4) / (1 if matrix.indices is not None else 2)
        iteration = products + k * (20 * n + 20 * width) + 2e5
        factorisation = blocks * (width**3 / BLAS_ADVANTAGE / 2 + 8 * width**2)
        if blocks * width**2 > _MOST_ENTRIES:
            factorisation = math.inf
        row = blocks * gram_row_cost(width, squares / n)
        return cls(iteration, row, factorisation, n, min(n, _ROWS_PER_FEATURE * width))

    def hessian(self, rows: float) -> float:
        return self.factorisation + self.row * min(rows, self.num_rows)


def sampled_hessian(problem: Problem, matrix: Matrix, curvature: Array, share: float, seed: int) -> Tensor:
    """Estimate ``Σ_j curvature[j] a_j a_jᵀ`` from about ``share`` of the rows, drawn by their part in its trace."""
    chances = (curvature > 0).astype(np.float64)
    exact = np.count_nonzero(chances) <= share * len(chances)
    if not exact:
        scores = curvature * (problem._squared_norms + problem._squared_norms.mean() + 1e-300)
        chances = np.minimum(scores * (share * len(scores) / max(scores.sum(), 1e-300)), 1)
    rows = np.flatnonzero(chances if exact else np.random.default_rng(seed).random(len(chances)) < chances)
    hessian = gram(matrix, rows, curvature[rows] / chances[rows])
    if not exact:
        # A rare feature may miss the sample, and too small a curvature does far more harm than too large a one.
        diagonal = hessian.diagonal()
        diagonal.copy_(torch.maximum(diagonal, hessian_diagonal(matrix, curvature)))
    return problem._sum_over_ranks(hessian)


def hessian_diagonal(matrix: Matrix, curvature: Array) -> Tensor:
    return torch.from_numpy(np.append(statistics.column_squares(matrix, curvature), curvature.sum()))


def cholesky(matrix: Tensor) -> Tensor:
    """Factorise a positive semidefinite matrix with a positive diagonal, raising the diagonal as far as need be."""
    for boost in (1e-13, 1e-10, 1e-7, 1e-4, 1e-1):
        matrix.diagonal().mul_(1 + boost)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor  # type: ignore[no-any-return]
    return matrix.diagonal().sqrt().diag()


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    # Unlike torch.cholesky_solve, this does not copy the factor.
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)  # type: ignore[no-any-return]
