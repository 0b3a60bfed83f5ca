"""Choosing among a matrix's columns."""

from __future__ import annotations

import numpy as np
import torch

from ..interface import Array, Matrix
from .jit import kernel
from .rows import Rows, as_rows, column, unsigned
from .statistics import suits_a_table


def occurring_columns(matrix: Matrix, most: int) -> Array | None:
    """Return the columns that have a stored entry, or a dense one other than 0; ``None`` if they are over ``most``."""
    if matrix.indices is not None and not suits_a_table(matrix):
        columns = np.unique(matrix.indices.numpy()).astype(np.int64)
        return columns if len(columns) <= most else None
    if matrix.indices is None and np.count_nonzero(matrix.values.numpy()[: matrix.shape[1]]) > most:
        return None
    seen = np.zeros(matrix.shape[1], dtype=np.bool_)
    return np.flatnonzero(seen) if _mark_columns(as_rows(matrix), matrix.indices is None, seen, most) else None


def narrowed(matrix: Matrix, columns: Array) -> Matrix:
    """Return the matrix with only ``columns``, which include all that occur. Sparse values are not copied."""
    if matrix.indices is None:
        return take_columns(matrix, columns)
    indices = matrix.indices.numpy()
    if suits_a_table(matrix):
        places = np.empty(matrix.shape[1], dtype=indices.dtype)
        places[columns] = np.arange(len(columns))
        renumbered = places.take(indices)
    else:
        renumbered = columns.searchsorted(indices).astype(indices.dtype)
    return matrix._replace(indices=torch.from_numpy(renumbered), shape=(matrix.shape[0], len(columns)))


def take_columns(matrix: Matrix, columns: Array) -> Matrix:
    """Return a copy of the chosen columns."""
    n, d = matrix.shape
    centres = None if matrix.centres is None else matrix.centres[columns]
    if matrix.indices is None:
        chosen = matrix.values.view(n, d).index_select(1, torch.from_numpy(columns))
        return Matrix.from_dense(chosen)._replace(centres=centres)
    X = as_rows(matrix)
    # Small enough to stay in the cache, unlike a table of new positions.
    wanted = np.zeros(d, dtype=np.bool_)
    wanted[columns] = True
    places = np.zeros(d, dtype=X[1].dtype)
    places[columns] = np.arange(len(columns))
    # Pages that are never written to take no memory.
    values, indices = np.empty(len(X[0]) + 1, X[0].dtype), np.empty(len(X[0]) + 1, X[1].dtype)
    indptr = np.zeros(n + 1, dtype=np.int64)
    _take_columns(X, wanted, places, values, indices, indptr)
    parts = values[: indptr[-1]], indices[: indptr[-1]].view(f"i{indices.itemsize}"), indptr
    kept, renumbered, offsets = map(torch.from_numpy, parts)
    return Matrix(kept, renumbered, offsets, (n, len(columns)), centres=centres)


@kernel
def _take_columns(X: Rows, wanted: Array, places: Array, values: Array, indices: Array, indptr: Array) -> None:
    count = unsigned(0)
    for j in range(len(indptr) - 1):
        for p in range(X[2][j], X[2][j + 1]):
            values[count], indices[count] = X[0][p], X[1][p]
            count += unsigned(wanted[X[1][p]])
        indptr[j + 1] = count
    for p in range(count):
        indices[p] = places[indices[p]]


@kernel
def _mark_columns(X: Rows, skip_zeros: bool, seen: Array, most: int) -> bool:
    values, indices, indptr, _ = X
    count = 0
    for j in range(len(indptr) - 1):
        for p in range(indptr[j], indptr[j + 1]):
            i, occurs = column(indices, indptr[j], p), not skip_zeros or values[p] != 0
            count += occurs and not seen[i]
            seen[i] |= occurs
        if count > most:
            return False
    return True
