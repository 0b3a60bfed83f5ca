"""Loops over one row, shared by all kernels.

A matrix reaches a kernel as ``X = (values, indices, indptr, centres)``. Passing ``None`` for the indices of a dense
matrix, for absent centres, or for the number of outputs when there is one, makes Numba compile a version without that
case's cost.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from ..interface import Array, Matrix
from .jit import exact_helper, helper, ordered_helper, prefetch, prefetch_span, use_widest_vectors
from .vectors import lanes_of, load_lanes, plus_scaled, store_lanes, without_first, zero_lanes

Rows: TypeAlias = tuple[Array, Any, Array, Any]

# How many draws ahead a kernel starts to fetch a row.
LOOKAHEAD = 6
# An unsigned position spares the test for a negative one on every access.
unsigned: Any = np.uint64


def as_rows(matrix: Matrix) -> Rows:
    indices = matrix.indices
    columns = None if indices is None else indices.numpy().view(f"u{indices.element_size()}")
    centres = None if matrix.centres is None else matrix.centres.numpy()
    return matrix.values.numpy(), columns, matrix.indptr.numpy().view(np.uint64), centres


def flat(tensor: Tensor) -> Array:
    return tensor.numpy().reshape(-1)


def outputs_of(tensor: Tensor | Array) -> int | None:
    return None if tensor.shape[1] == 1 else tensor.shape[1]


@helper
def count_of(outputs: int | None) -> int:
    if outputs is None:
        return 1
    return outputs


@helper
def row_at(index: Array | None, place: int) -> int:
    if index is None:
        return place
    return index[place]  # type: ignore[no-any-return]


@helper
def column(indices: Array | None, start: Any, position: Any) -> Any:
    if indices is None:
        return position - start
    return np.uint64(indices[position])


@exact_helper
def centred(value: Any, centres: Array | None, i: Any) -> Any:
    # Strict, so that the difference is taken before any product, and is exact where the two are close.
    if centres is None:
        return value
    return value - centres[i]


@helper
def shrink(value: float, threshold: float | None) -> float:
    if threshold is None:
        return value
    return value - min(max(value, -threshold), threshold)


@helper
def _dense_dot(values: Array, centres: Any, start: Any, stop: Any, vector: Array, threshold: float | None) -> float:
    total = 0.0
    for p in range(start, stop):
        total += centred(values[p], centres, p - start) * shrink(vector[p - start], threshold)
    return total


@ordered_helper
def _dot(
    values: Array, indices: Array | None, centres: Any, p: Any, stop: Any, vector: Array, threshold: float | None
) -> float:
    if indices is None:
        return _dense_dot(values, centres, p, stop, vector, threshold)
    # A fixed order keeps the compiler from vector gathers, which take twice as long as these two plain sums.
    even, odd, one = 0.0, 0.0, unsigned(1)
    while p + one < stop:
        even += centred(values[p], centres, indices[p]) * shrink(vector[indices[p]], threshold)
        odd += centred(values[p + one], centres, indices[p + one]) * shrink(vector[indices[p + one]], threshold)
        p += one + one
    if p < stop:
        even += centred(values[p], centres, indices[p]) * shrink(vector[indices[p]], threshold)
    return even + odd


@helper
def row_dot(X: Rows, j: Any, vector: Array, threshold: float | None) -> float:
    values, indices, indptr, centres = X
    return _dot(values, indices, centres, indptr[unsigned(j)], indptr[unsigned(j + 1)], vector, threshold)


@helper
def row_add(X: Rows, j: Any, factor: float, vector: Array) -> None:
    values, indices, indptr, centres = X
    start = indptr[unsigned(j)]
    for p in range(start, indptr[unsigned(j + 1)]):
        i = column(indices, start, p)
        vector[i] += factor * centred(values[p], centres, i)


@helper
def _gather_in_vectors(X: Rows, j: Any, weight: Array, k: int, scale: float, out: Array, at: int) -> None:
    """The last vector is moved back to end with the outputs, and drops the lanes that the one before it had."""
    use_widest_vectors()
    values, indices, indptr, centres = X
    start, stop, lanes = indptr[j], indptr[j + 1], lanes_of(weight)
    for first in range(0, k, lanes):
        # Two sums take turns, as each addition waits for the one before it.
        c, latest, other = min(first, k - lanes), zero_lanes(weight), zero_lanes(weight)
        for p in range(start, stop):
            i = column(indices, start, p)
            own = load_lanes(weight, np.int64(i) * k + c)
            latest, other = plus_scaled(other, own, centred(values[p], centres, i)), latest
        total = without_first(plus_scaled(latest, other, 1.0), first - c)
        store_lanes(out, at + c, plus_scaled(load_lanes(out, at + c), total, scale))


@helper
def _scatter_in_vectors(X: Rows, j: Any, coefficients: Array, at: int, k: int, scale: float, out: Array) -> None:
    use_widest_vectors()
    values, indices, indptr, centres = X
    start, stop, lanes = indptr[j], indptr[j + 1], lanes_of(out)
    for first in range(0, k, lanes):
        c = min(first, k - lanes)
        own = plus_scaled(zero_lanes(out), without_first(load_lanes(coefficients, at + c), first - c), scale)
        for p in range(start, stop):
            i = column(indices, start, p)
            place = np.int64(i) * k + c
            store_lanes(out, place, plus_scaled(load_lanes(out, place), own, centred(values[p], centres, i)))


@helper
def gather_row(
    X: Rows, j: Any, weight: Array, outputs: int | None, threshold: float | None, scale: float, out: Array, at: int
) -> None:
    """Add ``scale * x_j @ weight`` to the k entries of ``out`` from ``at`` on."""
    if outputs is None:
        out[unsigned(at)] += scale * row_dot(X, j, weight, threshold)
    elif threshold is None and outputs >= lanes_of(weight):
        _gather_in_vectors(X, j, weight, outputs, scale, out, at)
    else:
        values, indices, indptr, centres = X
        start, k = indptr[j], unsigned(outputs)
        for p in range(start, indptr[j + 1]):
            i = column(indices, start, p)
            first, value = i * k, scale * centred(values[p], centres, i)
            for c in range(k):
                out[unsigned(at) + c] += value * shrink(weight[first + c], threshold)


@helper
def scatter_row(X: Rows, j: Any, coefficients: Array, at: int, outputs: int | None, scale: float, out: Array) -> None:
    """Add the outer product of ``scale * x_j`` and the k coefficients from ``at`` on to ``out``."""
    if outputs is None:
        if coefficients[unsigned(at)] != 0:
            row_add(X, j, scale * coefficients[unsigned(at)], out)
    elif outputs >= lanes_of(out):
        _scatter_in_vectors(X, j, coefficients, at, outputs, scale, out)
    else:
        values, indices, indptr, centres = X
        start, k = indptr[j], unsigned(outputs)
        for p in range(start, indptr[j + 1]):
            i = column(indices, start, p)
            first, value = i * k, scale * centred(values[p], centres, i)
            for c in range(k):
                out[first + c] += value * coefficients[unsigned(at) + c]


@helper
def prefetch_reach(X: Rows) -> int:
    """Return how many entries of a coming row to fetch. The same for all rows, so that no branch is mispredicted."""
    # Further into a long row, the hardware's own prefetcher has caught on.
    return min(len(X[0]) // max(len(X[2]) - 1, 1) + 8, 128)


@helper
def prefetch_ahead(X: Rows, members: Array, place: int, reach: int) -> Any:
    """Start fetching the row that is ``LOOKAHEAD`` draws away. Return one twice as far, for the caller's arrays."""
    values, indices, indptr, _ = X
    last = len(members) - 1
    near, far = members[unsigned(min(place + LOOKAHEAD, last))], members[unsigned(min(place + 2 * LOOKAHEAD, last))]
    prefetch(indptr, far)
    start = np.int64(indptr[unsigned(near)])
    prefetch_span(values, start, reach)
    prefetch_span(indices, start, reach)
    return far
