"""What second-order steps cost."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE, gram_row_cost

from .._core._objective import Objective
from ..data._operator import Counts, Operator
from ..losses._base import Loss

# 1 GiB of Hessians.
_MOST_ENTRIES = 2**27
# A sample needs this many rows for each feature to say anything of a Hessian.
_ROWS_PER_FEATURE = 5
# The work on one prediction or one weight in an iteration, and Python's on the iteration as a whole.
_PER_NUMBER = 20
_PER_ITERATION = 2e5
# Further outputs share the loads of the first.
_FURTHER_OUTPUT = 1 / 4
# A Hessian that lasts for the whole solve may cost this many iterations.
_LASTING_HESSIAN = 10
# A first Hessian may cost this many iterations. Beyond that, a solve starts with the diagonal.
_FIRST_HESSIAN = 30
_FEW_CALLS = 5


class Costs(NamedTuple):
    """Rough prices, in sparse multiply-adds. They come from shapes alone, so a solve never depends on the clock.

    Attributes:
        first_rows: A sample of rows that costs about an iteration.
    """

    iteration: float
    row: float
    factorisation: float
    num_rows: float
    fewest_rows: float
    first_rows: float

    @classmethod
    def of(cls, objective: Objective, data: Operator | None = None) -> Costs:
        """Price the objective's matrix, or some columns of it."""
        data = data or objective.data
        return cls.of_shape(data.counts, data.width, objective.num_outputs, data.is_sparse, objective.loss)

    @classmethod
    def of_shape(cls, counts: Counts, features: int, outputs: int, is_sparse: bool, loss: Loss) -> Costs:
        n, entries, squared_lengths = counts
        k, width, is_constant = outputs, features + 1, loss.has_constant_curvature
        hessians = 1 if is_constant else k
        # Dense rows take half as long for each entry.
        products = entries * (1 + (k - 1) * _FURTHER_OUTPUT) * (2 if is_sparse else 1)
        iteration = products + _PER_NUMBER * k * (n + width) + _PER_ITERATION
        factorisation = hessians * _factorisation(width)
        if hessians * width**2 > _MOST_ENTRIES:
            factorisation = math.inf
        row = hessians * gram_row_cost(width, squared_lengths / n)
        fewest_rows = min(n, _ROWS_PER_FEATURE * width)
        first_rows = max(fewest_rows, iteration * (_LASTING_HESSIAN if is_constant else 1) / row)
        return cls(iteration, row, factorisation, n, fewest_rows, first_rows)

    @property
    def affords_hessians(self) -> bool:
        return self.hessian(self.first_rows) < _FIRST_HESSIAN * self.iteration

    @property
    def is_bound_by_python(self) -> bool:
        """Whether even a whole Hessian costs little more than the calls around it."""
        return self.hessian(self.num_rows) < _FEW_CALLS * _PER_ITERATION

    def hessian(self, rows: float) -> float:
        return self.factorisation + self.row * min(rows, self.num_rows)


def _factorisation(size: int) -> float:
    return size**3 / BLAS_ADVANTAGE / 2 + 8 * size**2
