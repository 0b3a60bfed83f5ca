"""What second-order steps cost."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE, gram_row_cost, squared_lengths
from torch_erm_kernels.cpu.rows import as_rows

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
        sums = np.array([matrix.shape[0], matrix.values.numel(), squared_lengths(as_rows(matrix)[2], None)])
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
