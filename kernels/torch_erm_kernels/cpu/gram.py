"""Weighted Gram matrices, for second-order steps."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ..interface import Array, Matrix
from .jit import kernel
from .rows import Rows, as_rows, column, prefetch_ahead, unsigned
from .threads import in_threads

# BLAS does this many multiply-adds in the time that a sparse loop takes for one.
BLAS_ADVANTAGE = 30
_BLOCK = 1 << 17
_WORK_FOR_A_CALL = 2e8


def gram_row_cost(width: int, mean_squared_length: float) -> float:
    """Return the cost of adding one row, in sparse multiply-adds."""
    return min(mean_squared_length / 2, width**2 / BLAS_ADVANTAGE + width) + 10


def gram(matrix: Matrix, rows: Array, weights: Array) -> Tensor:
    """Return ``Σ_j weights[j] a_j a_jᵀ`` over the given rows, where ``a_j`` is the row with a 1 appended."""
    X, width = as_rows(matrix), matrix.shape[1] + 1
    lengths = (X[2][rows + 1] - X[2][rows]).astype(np.float64)
    pairs = float(np.square(lengths).sum()) / 2
    if pairs > len(rows) * (width**2 / BLAS_ADVANTAGE + width):
        total, length = torch.zeros(width, width, dtype=torch.float64), max(256, _BLOCK // width)
        roots, buffer = np.sqrt(weights), np.empty((min(length, len(rows)), width))
        for start in range(0, len(rows), length):
            part = rows[start : start + length]
            _densify(X, part, roots[start : start + length], buffer.reshape(-1), width)
            block = torch.from_numpy(buffer[: len(part)])
            total.addmm_(block.T, block)
        return total

    def partial_sum(start: int, stop: int) -> Array:
        half, length = np.zeros((width, width)), max(1, int(len(rows) * _WORK_FOR_A_CALL / max(pairs, 1)))
        for first in range(start, stop, length):
            span = slice(first, min(first + length, stop))
            _add_pairs(X, rows[span], weights[span], half.reshape(-1), width)
        return half

    half = torch.from_numpy(functools.reduce(np.add, in_threads(partial_sum, len(rows), pairs - 4 * width**2)))
    total = half + half.T
    total.diagonal().mul_(0.5)
    return total


@kernel
def _densify(X: Rows, rows: Array, roots: Array, out: Array, width: int) -> None:
    values, indices, indptr = X
    for place in range(len(rows)):
        prefetch_ahead(X, rows, place, 32)
        first, start, root = unsigned(place * width), indptr[rows[place]], roots[place]
        for i in range(unsigned(width)):
            out[first + i] = 0.0
        for p in range(start, indptr[rows[place] + 1]):
            out[first + column(indices, start, p)] = root * values[p]
        out[place * width + width - 1] = root


@kernel
def _add_pairs(X: Rows, rows: Array, weights: Array, half: Array, width: int) -> None:
    # Each pair of entries lands on one side of the diagonal, whichever its order in the row gives.
    values, indices, indptr = X
    stride, last = unsigned(width), unsigned(width - 1)
    for place in range(len(rows)):
        prefetch_ahead(X, rows, place, 32)
        start, stop, weight = indptr[rows[place]], indptr[rows[place] + 1], weights[place]
        for p in range(start, stop):
            first, value = column(indices, start, p) * stride, weight * values[p]
            for other in range(p, stop):
                half[first + column(indices, start, other)] += value * values[other]
            half[first + last] += value
        half[last * stride + last] += weight
