"""The Gram matrix of narrow rows. BLAS is slow on so small a result, and torch does not use its symmetry."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..interface import Array
from .jit import helper, kernel
from .rows import Rows, centred, prefetch_ahead, prefetch_reach
from .threads import sum_in_threads
from .vectors import LANES, add_tile, aligned_zeros, copy_lanes

WIDEST = 400
# Rows are taken so many at a time, which stay in the cache.
ROWS = 128
# Tiles do this many multiply-adds in the time of a plain one.
_ADVANTAGE = 16


def gram(X: Rows, width: int, rows: Array, weights: Array, extra: Array) -> Array:
    """Return ``Σ_j weights[j] a_j a_jᵀ`` over the given rows. ``a_j`` is the row, its ``extra`` columns and a 1."""
    padded, roots = -(-width // LANES) * LANES, np.sqrt(weights)

    def partial_sum(start: int, stop: int) -> Array:
        total = aligned_zeros(padded, padded)
        room = aligned_zeros(1, padded)[0], aligned_zeros(padded // LANES, ROWS * LANES)
        _add_tiles(X, (rows, roots, extra), width, room, total, start, stop)
        return total

    upper = sum_in_threads(partial_sum, len(rows), len(rows) * (width + width**2 / _ADVANTAGE), padded**2)
    whole = np.empty((width, width))
    _mirror(upper, whole)
    return whole


@helper
def _write_row(values: Array, indices: Array | None, centres: Array | None, span: Any, root: float, out: Array) -> None:
    start, stop = span
    if indices is None:
        for i in range(stop - start):
            out[i] = root * centred(values[start + i], centres, i)
    else:
        for i in range(len(out)):
            out[i] = 0.0
        for p in range(start, stop):
            out[indices[p]] = root * centred(values[p], centres, indices[p])


@kernel
def _add_tiles(X: Rows, chosen: tuple[Array, ...], width: int, room: Any, total: Array, start: int, stop: int) -> None:
    (values, indices, indptr, centres), (rows, roots, extra) = X, chosen
    # Each panel has LANES columns of the rows at hand, side by side in memory.
    row, panels = room
    padded, first_extra = len(total), width - 1 - extra.shape[1]
    reach = prefetch_reach(X)
    for first in range(start, stop, ROWS):
        count = min(ROWS, stop - first)
        for place in range(count):
            prefetch_ahead(X, rows, first + place, reach)
            j, root = rows[first + place], roots[first + place]
            _write_row(values, indices, centres, (indptr[j], indptr[j + 1]), root, row)
            for c in range(extra.shape[1]):
                row[first_extra + c] = root * extra[j, c]
            row[width - 1] = root
            for panel in range(len(panels)):
                copy_lanes(panels, (panel * ROWS + place) * LANES, row, panel * LANES)
        for left in range(len(panels)):
            for right in range(left, len(panels)):
                add_tile(total, (left * padded + right) * LANES, padded, panels[left], panels[right], count)


@kernel
def _mirror(upper: Array, whole: Array) -> None:
    for i in range(len(whole)):
        for other in range(i, len(whole)):
            whole[i, other] = whole[other, i] = upper[i, other]
