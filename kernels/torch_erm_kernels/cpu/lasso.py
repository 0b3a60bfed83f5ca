"""Coordinate descent on a quadratic plus an L1 penalty, over a working set of columns."""

from __future__ import annotations

import numpy as np
import torch

from ..interface import Array, Matrix
from .jit import kernel
from .rows import Rows, as_rows, row_add, row_dot, shrink, unsigned


def take_columns(matrix: Matrix, columns: Array) -> Matrix:
    """Return a copy of the chosen columns."""
    n, d = matrix.shape
    if matrix.indices is None:
        return Matrix.from_dense(matrix.values.view(n, d).index_select(1, torch.from_numpy(columns)))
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
    return Matrix(torch.from_numpy(parts[0]), torch.from_numpy(parts[1]), torch.from_numpy(parts[2]), (n, len(columns)))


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
def gram_sweeps(hessian: Array, gradient: Array, x: Array, l1: Array, sweeps: int, enough: float) -> float:
    """Sweep over ``x``, keeping ``gradient`` current, until no step is worth ``enough``. Return the last sweep's worst.

    A step's worth is the size of the subgradient that it removes.
    """
    worst = 0.0
    for _ in range(sweeps):
        worst = 0.0
        for i in range(len(x)):
            curvature = hessian[i, i]
            moved = shrink(curvature * x[i] - gradient[i], l1[i]) / curvature
            change = moved - x[i]
            if change != 0:
                x[i], worst = moved, max(worst, abs(change) * curvature)
                for other in range(len(x)):
                    gradient[other] += change * hessian[i, other]
        if worst <= enough:
            break
    return worst


def scale_columns(columns: Rows, factors: Array) -> Rows:
    """Return a copy of ``Xᵀ`` in which example ``j``'s entries are multiplied by ``factors[j]``."""
    values, indices, indptr = columns
    scaled = values.reshape(-1, len(factors)) * factors if indices is None else values * factors.take(indices)
    return scaled.reshape(-1), indices, indptr


@kernel
def column_sweep(
    columns: Rows, order: Array, data: tuple[Array, Array], x: Array, image: Array, l1: float, l2: float
) -> float:
    """Like ``gram_sweeps``, once, with the Hessian given as ``AᵀA``, and ``image = A (x - start)`` kept current.

    ``data`` holds the data term's gradient at the start, and the Hessian's diagonal.
    """
    gradient, diagonal = data
    worst = 0.0
    for i in order:
        slope = gradient[i] + row_dot(columns, i, image, None)
        moved = shrink(diagonal[i] * x[i] - slope, l1) / (diagonal[i] + l2)
        if moved != x[i]:
            row_add(columns, i, moved - x[i], image)
            x[i], worst = moved, max(worst, abs(moved - x[i]) * (diagonal[i] + l2))
    return worst
