"""Products with chosen rows of a matrix."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ..interface import Array, Matrix
from .jit import helper, kernel
from .rows import Rows, as_rows, count_of, flat, gather_row, outputs_of, prefetch_ahead, scatter_row
from .threads import in_threads

# Dense rows meet several outputs in BLAS, this many entries at a time, so a change of precision copies little.
_DENSE_BLOCK = 1 << 18


def gather(matrix: Matrix, weight: Tensor, index: Tensor | None = None) -> Tensor:
    count = matrix.shape[0] if index is None else len(index)
    if _suits_blas(matrix, weight, index):
        return torch.cat([block.to(weight.dtype) @ weight for block in _dense_blocks(matrix)])
    out = np.zeros((count, weight.shape[1]), dtype=weight.numpy().dtype)
    rows = None if index is None else index.numpy()
    task = functools.partial(_gather, as_rows(matrix), rows, flat(weight), outputs_of(weight), out.reshape(-1))
    in_threads(task, count, _work(matrix, count, weight.shape[1]))
    return torch.from_numpy(out)


def scatter(matrix: Matrix, coefficients: Tensor, index: Tensor | None = None) -> Tensor:
    count, k = coefficients.shape
    if _suits_blas(matrix, coefficients, index):
        total = coefficients.new_zeros(k, matrix.shape[1])
        blocks = _dense_blocks(matrix)
        for block, part in zip(blocks, coefficients.split(len(blocks[0])), strict=True):
            total.addmm_(part.T, block.to(part.dtype))
        return total.T.contiguous()
    X, rows, factors = as_rows(matrix), None if index is None else index.numpy(), flat(coefficients)

    def partial_sum(start: int, stop: int) -> Array:
        out = np.zeros((matrix.shape[1], k), dtype=factors.dtype)
        _scatter(X, rows, factors, outputs_of(coefficients), out.reshape(-1), start, stop)
        return out

    # Each thread fills a result of its own, which has to be worth its size.
    parts = in_threads(partial_sum, count, _work(matrix, count, k) - 4 * matrix.shape[1] * k)
    return torch.from_numpy(functools.reduce(np.add, parts))


def take_rows(matrix: Matrix, index: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Return the coordinates and values of ``X[index]`` for a sparse matrix, and whether they are in order."""
    X, rows = as_rows(matrix), index.numpy()
    count = _count_entries(X[2], rows)
    coordinates, values = np.empty((2, count), dtype=np.int64), np.empty(count, dtype=X[0].dtype)
    in_order = _take_rows(X, rows, coordinates, values)
    return torch.from_numpy(coordinates), torch.from_numpy(values), in_order


def _work(matrix: Matrix, rows: int, outputs: int) -> float:
    return len(matrix.values) * rows / max(matrix.shape[0], 1) * outputs


def _suits_blas(matrix: Matrix, other: Tensor, index: Tensor | None) -> bool:
    return matrix.indices is None and index is None and other.shape[1] > 1 and len(matrix.values) > 0


def _dense_blocks(matrix: Matrix) -> tuple[Tensor, ...]:
    return tuple(matrix.values.view(matrix.shape).split(max(1, _DENSE_BLOCK // matrix.shape[1])))


@helper
def _row_at(index: Array | None, place: int) -> int:
    if index is None:
        return place
    return index[place]  # type: ignore[no-any-return]


@kernel
def _gather(
    X: Rows, index: Array | None, weight: Array, outputs: int | None, out: Array, start: int, stop: int
) -> None:
    for place in range(start, stop):
        gather_row(X, _row_at(index, place), weight, outputs, None, 1.0, out, place * count_of(outputs))


@kernel
def _scatter(
    X: Rows, index: Array | None, coefficients: Array, outputs: int | None, out: Array, start: int, stop: int
) -> None:
    for place in range(start, stop):
        scatter_row(X, _row_at(index, place), coefficients, place * count_of(outputs), outputs, 1.0, out)


@kernel
def _count_entries(indptr: Array, index: Array) -> int:
    count = 0
    for j in index:
        count += np.int64(indptr[j + 1] - indptr[j])  # type: ignore[assignment]
    return count


@kernel
def _take_rows(X: Rows, index: Array, coordinates: Array, out: Array) -> bool:
    values, indices, indptr = X
    count, in_order = 0, True
    for place in range(len(index)):
        prefetch_ahead(X, index, place, 32)
        for p in range(indptr[index[place]], indptr[index[place] + 1]):
            coordinates[0, count], coordinates[1, count], out[count] = place, indices[p], values[p]
            in_order &= p == indptr[index[place]] or coordinates[1, count - 1] < coordinates[1, count]
            count += 1
    return in_order
