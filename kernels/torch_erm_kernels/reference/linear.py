"""Products with chosen rows of a matrix."""

from __future__ import annotations

import torch
from torch import Tensor

from ..interface import Matrix


def gather(matrix: Matrix, weight: Tensor, index: Tensor | None = None) -> Tensor:
    if matrix.indices is None:
        return _dense_rows(matrix, index).to(weight.dtype) @ weight
    rows, positions = entries_of(matrix, index)
    products = matrix.values[positions, None] * weight[matrix.indices[positions]]
    count = matrix.shape[0] if index is None else len(index)
    return weight.new_zeros(count, weight.shape[1]).index_add_(0, rows, products.to(weight.dtype))


def scatter(matrix: Matrix, coefficients: Tensor, index: Tensor | None = None) -> Tensor:
    if matrix.indices is None:
        return _dense_rows(matrix, index).to(coefficients.dtype).T @ coefficients
    rows, positions = entries_of(matrix, index)
    products = (matrix.values[positions, None] * coefficients[rows]).to(coefficients.dtype)
    total = coefficients.new_zeros(matrix.shape[1], coefficients.shape[1])
    return total.index_add_(0, matrix.indices[positions].long(), products)


def entries_of(matrix: Matrix, index: Tensor | None) -> tuple[Tensor, Tensor]:
    """For each stored entry of the chosen rows, give its row's place in ``index`` and its place in ``values``."""
    if index is None:
        index = torch.arange(matrix.shape[0], device=matrix.values.device)
    starts = matrix.indptr[index]
    lengths = matrix.indptr[index + 1] - starts
    rows = torch.repeat_interleave(lengths)
    shifts = starts - (lengths.cumsum(0) - lengths)
    return rows, torch.arange(len(rows), device=rows.device) + shifts[rows]


def _dense_rows(matrix: Matrix, index: Tensor | None) -> Tensor:
    dense = matrix.values.view(matrix.shape)
    return dense if index is None else dense[index]
