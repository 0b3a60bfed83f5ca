"""Weighted Gram matrices, for second-order steps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..interface import Array
from . import tiles
from .jit import kernel
from .products import add_product
from .rows import Rows, centred, column, prefetch_ahead, unsigned
from .threads import sum_in_threads

# BLAS does this many multiply-adds in the time that a sparse loop takes for one.
BLAS_ADVANTAGE = 30
_BLOCK = 1 << 17
_WORK_FOR_A_CALL = 2e8


def gram_row_cost(width: int, mean_squared_length: float) -> float:
    """Return the cost of adding one row, in sparse multiply-adds."""
    return min(mean_squared_length / 2, width**2 / BLAS_ADVANTAGE + 3 * width) + 30


def add_upper_product(total: Tensor, block: Tensor) -> None:
    """Add ``blockᵀ block`` to the upper triangle of ``total``, and anything below."""
    add_product(total, block.T, block, upper=True)


def dense_rows(X: Rows, width: int) -> Array:
    """Return all rows with a 1 appended, ``width`` in all."""
    values, indices, indptr, centres = X
    out = np.ones((len(indptr) - 1, width))
    if indices is None and centres is None:
        out[:, :-1] = values.reshape(len(out), width - 1)
    else:
        _densify(X, np.arange(len(out)), np.ones(len(out)), out.reshape(-1), width)
    return out


def mirror_upper(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).T


def importance_sample(weights: Array, squared_norms: Array, count: float, phase: float) -> tuple[Array, Array]:
    """Pick about ``count`` rows by their part in the Gram matrix's trace, and reweight them to stand for all.

    If no more than that have a weight, they are all taken as they are. ``phase``, in [0, 1), varies the choice.
    """
    rows, corrected = np.empty(len(weights) + 1, dtype=np.int64), np.empty(len(weights) + 1)
    taken = _sample_rows(weights, squared_norms, float(count), phase, rows, corrected)
    return rows[:taken], corrected[:taken]


def gram(X: Rows, width: int, rows: Array, weights: Array) -> Array:
    """Return ``Σ_j weights[j] a_j a_jᵀ`` over the given rows. ``a_j`` is the row and a 1, ``width`` in all."""
    pairs = 0.0 if X[1] is None else squared_lengths(X[2], rows) / 2
    is_dense = X[1] is None or pairs > len(rows) * (width**2 / BLAS_ADVANTAGE + 3 * width)
    if is_dense and width <= tiles.WIDEST:
        return tiles.gram(X, width, rows, weights, np.empty((0, 0)))
    if is_dense:
        total, length = torch.from_numpy(np.zeros((width, width))), max(256, _BLOCK // width)
        roots, buffer = np.sqrt(weights), np.empty((min(length, len(rows)), width))
        for start in range(0, len(rows), length):
            part = rows[start : start + length]
            _densify(X, part, roots[start : start + length], buffer.reshape(-1), width)
            block = torch.from_numpy(buffer[: len(part)])
            add_upper_product(total, block)
        return mirror_upper(total).numpy()

    def add(half: Array, start: int, stop: int) -> None:
        length = max(1, int(len(rows) * _WORK_FOR_A_CALL / max(pairs, 1)))
        for first in range(start, stop, length):
            span = slice(first, min(first + length, stop))
            _add_pairs(X, rows[span], weights[span], half.reshape(-1), width)

    half = sum_in_threads(add, np.zeros((width, width)), len(rows), pairs)
    _mirror(half)
    return half


def squared_lengths(indptr: Array, rows: Array | None) -> float:
    starts = indptr.view(np.int64)
    lengths = (starts[1:] - starts[:-1] if rows is None else starts[rows + 1] - starts[rows]).astype(np.float64)
    return float(np.einsum("j,j", lengths, lengths))


@kernel
def _mirror(half: Array) -> None:
    # In tiles, as a column of a large matrix misses the cache at every entry.
    for low in range(0, len(half), 16):
        for i in range(low, len(half)):
            for other in range(low, min(low + 16, i)):
                half[i, other] = half[other, i] = half[i, other] + half[other, i]


@kernel
def _sample_rows(weights: Array, norms: Array, count: float, phase: float, rows: Array, corrected: Array) -> int:
    sample_weight, trace, positive = 0.0, 0.0, 0
    for j in range(len(weights)):
        sample_weight, trace, positive = (
            sample_weight + weights[j],
            trace + weights[j] * norms[j],
            positive + (weights[j] > 0),
        )
    # Short rows keep a share too: they may be all there is in some direction.
    typical, taken = trace / sample_weight + 1e-100, 0
    scale = count / (2 * typical * sample_weight)
    for j in range(len(weights)):
        share = 1.0 if positive <= count else min(weights[j] * (norms[j] + typical) * scale, 1.0)
        chance = share if weights[j] > 0 else 0.0
        phase += chance
        rows[unsigned(taken)], corrected[unsigned(taken)] = j, weights[j] / chance
        taken, phase = taken + (phase >= 1), phase - (phase >= 1)
    return taken


@kernel
def _densify(X: Rows, rows: Array, roots: Array, out: Array, width: int) -> None:
    values, indices, indptr, centres = X
    for place in range(len(rows)):
        prefetch_ahead(X, rows, place, 32)
        first, start, root = unsigned(place * width), indptr[rows[place]], roots[place]
        for i in range(unsigned(width)):
            out[first + i] = 0.0
        for p in range(start, indptr[rows[place] + 1]):
            at = column(indices, start, p)
            out[first + at] = root * centred(values[p], centres, at)
        out[place * width + width - 1] = root


@kernel
def _add_pairs(X: Rows, rows: Array, weights: Array, half: Array, width: int) -> None:
    # Each pair of entries lands on one side of the diagonal, whichever its order in the row gives.
    values, indices, indptr, centres = X
    stride, last = unsigned(width), unsigned(width - 1)
    for place in range(len(rows)):
        prefetch_ahead(X, rows, place, 32)
        start, stop, weight = indptr[rows[place]], indptr[rows[place] + 1], weights[place]
        for p in range(start, stop):
            i = column(indices, start, p)
            first, value = i * stride, weight * centred(values[p], centres, i)
            for other in range(p, stop):
                at = column(indices, start, other)
                half[first + at] += value * centred(values[other], centres, at)
            half[first + last] += value
        half[last * stride + last] += weight
