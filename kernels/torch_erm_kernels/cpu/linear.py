"""Products with chosen rows of a matrix."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ..interface import Array, Matrix
from .jit import kernel, threaded_kernel
from .products import add_product, product
from .rows import (
    Rows,
    as_rows,
    count_of,
    flat,
    gather_row,
    outputs_of,
    prefetch_ahead,
    row_at,
    scatter_row,
)
from .threads import in_threads, sum_in_threads
from .vectors import BYTES_IN_A_LINE, aligned_zeros, padded

# Dense rows meet several outputs in a matrix product, so many entries at a time if they have to be converted.
_DENSE_BLOCK = 1 << 18
# Below this many multiply-adds, setting that up takes longer than a plain loop.
_WORK_FOR_TILES = 30_000
# From this many sparse entries, a few outputs are padded to fill a vector.
_WORK_FOR_LANES = 100_000
# With so many entries for each column, sums of their own, as threads need, cost little.
_ENTRIES_FOR_A_COPY = 8


def gather(matrix: Matrix, weight: Tensor, index: Tensor | None = None) -> Tensor:
    return torch.from_numpy(times(as_rows(matrix), weight.numpy(), None if index is None else index.numpy()))


def scatter(matrix: Matrix, coefficients: Tensor, index: Tensor | None = None) -> Tensor:
    rows = None if index is None else index.numpy()
    return torch.from_numpy(transposed_times(as_rows(matrix), matrix.shape[1], coefficients.numpy(), rows))


def add_scatter(matrix: Matrix, coefficients: Tensor, out: Tensor) -> None:
    if matrix.values.numel() > _ENTRIES_FOR_A_COPY * len(out):
        out += scatter(matrix, coefficients)
    else:
        _scatter(as_rows(matrix), None, flat(coefficients), outputs_of(out), flat(out), 0, len(coefficients))


def times(X: Rows, weight: Array, index: Array | None = None) -> Array:
    """``gather`` on arrays."""
    count, k = len(X[2]) - 1 if index is None else len(index), weight.shape[1]
    if _pays_to_pad(X, len(weight), weight, index):
        return np.ascontiguousarray(times(X, padded(weight))[:, :k])
    if _suits_tiles(X, k, index):
        right = torch.from_numpy(weight)
        parts = [product(_read(X, block, right.dtype), right) for block in _dense_blocks(X, right.dtype)]
        return (torch.cat(parts) if len(parts) > 1 else parts[0]).numpy()
    out = np.zeros((count, k), dtype=weight.dtype)
    task = functools.partial(_gather, X, index, weight.reshape(-1), outputs_of(weight), out.reshape(-1))
    in_threads(task, count, _work(X, count, k))
    return out


def transposed_times(X: Rows, width: int, coefficients: Array, index: Array | None = None) -> Array:
    """``scatter`` on arrays."""
    count, k = coefficients.shape
    if _pays_to_pad(X, width, coefficients, index):
        return np.ascontiguousarray(transposed_times(X, width, padded(coefficients))[:, :k])
    if _suits_tiles(X, k, index):
        left = torch.from_numpy(coefficients)
        blocks = _dense_blocks(X, left.dtype)
        sums = left.new_zeros(width, k)
        for block, part in zip(blocks, left.split(len(blocks[0])), strict=True):
            add_product(sums, _read(X, block, part.dtype).T, part)
        return sums.numpy()
    add = functools.partial(_scatter, X, index, coefficients.reshape(-1), outputs_of(coefficients))
    total = aligned_zeros(width * k, dtype=coefficients.dtype)
    return sum_in_threads(add, total, count, _work(X, count, k)).reshape(width, k)


def take_rows(matrix: Matrix, index: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Return the coordinates and values of ``X[index]`` for a sparse matrix, and whether they are in order."""
    X, rows = as_rows(matrix), index.numpy()
    count = _count_entries(X[2], rows)
    coordinates, values = np.empty((2, count), dtype=np.int64), np.empty(count, dtype=X[0].dtype)
    in_order = _take_rows(X, rows, coordinates, values)
    return torch.from_numpy(coordinates), torch.from_numpy(values), in_order


def _work(X: Rows, rows: int, outputs: int) -> float:
    return len(X[0]) * rows / max(len(X[2]) - 1, 1) * outputs


def _pays_to_pad(X: Rows, width: int, factor: Array, index: Array | None) -> bool:
    is_few = 2 < factor.shape[1] < BYTES_IN_A_LINE // factor.itemsize and index is None
    return is_few and X[1] is not None and len(X[0]) > max(_WORK_FOR_LANES, 4 * width)


def _suits_tiles(X: Rows, outputs: int, index: Array | None) -> bool:
    return X[1] is None and index is None and outputs > 1 and len(X[0]) * outputs > _WORK_FOR_TILES


def _read(X: Rows, block: Tensor, dtype: torch.dtype) -> Tensor:
    if X[3] is None:
        return block.to(dtype)
    # Quicker than a subtraction across two precisions.
    return block - torch.from_numpy(X[3]) if block.dtype == dtype else block.to(dtype).sub_(torch.from_numpy(X[3]))


def _dense_blocks(X: Rows, dtype: torch.dtype) -> tuple[Tensor, ...]:
    dense = torch.from_numpy(X[0]).view(len(X[2]) - 1, -1)
    if X[3] is None and dense.dtype == dtype:
        return (dense,)
    return tuple(dense.split(max(1, _DENSE_BLOCK // dense.shape[1])))


@threaded_kernel
def _gather(
    X: Rows, index: Array | None, weight: Array, outputs: int | None, out: Array, start: int, stop: int
) -> None:
    for place in range(start, stop):
        gather_row(X, row_at(index, place), weight, outputs, None, 1.0, out, place * count_of(outputs))


@threaded_kernel
def _scatter(
    X: Rows, index: Array | None, coefficients: Array, outputs: int | None, out: Array, start: int, stop: int
) -> None:
    for place in range(start, stop):
        scatter_row(X, row_at(index, place), coefficients, place * count_of(outputs), outputs, 1.0, out)


@kernel
def _count_entries(indptr: Array, index: Array) -> int:
    count = 0
    for j in index:
        count += np.int64(indptr[j + 1] - indptr[j])  # type: ignore[assignment]
    return count


@kernel
def _take_rows(X: Rows, index: Array, coordinates: Array, out: Array) -> bool:
    values, indices, indptr, _ = X
    count, in_order = 0, True
    for place in range(len(index)):
        prefetch_ahead(X, index, place, 32)
        for p in range(indptr[index[place]], indptr[index[place] + 1]):
            coordinates[0, count], coordinates[1, count], out[count] = place, indices[p], values[p]
            in_order &= p == indptr[index[place]] or coordinates[1, count - 1] < coordinates[1, count]
            count += 1
    return in_order
