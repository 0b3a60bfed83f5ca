"""Small Gram matrices. BLAS is slow on so small a result, and torch does not use its symmetry."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite.binding import get_host_cpu_name

from ..interface import Array
from .jit import helper, kernel
from .rows import Rows, centred, prefetch_ahead, prefetch_reach, unsigned
from .threads import sum_in_threads
from .vectors import LANES, TILE_ROWS, add_tile, aligned_zeros, load_lanes, store_lanes

_HAS_MKL = torch.backends.mkl.is_available()
# On AMD's processors, MKL is slower than tiles at any size. There the limit is each thread's copy of the result.
WIDEST = 1024 if _HAS_MKL and get_host_cpu_name().startswith("znver") else 400
# Terms are taken so many at a time, which stay in the cache.
ROWS = 128
# Tiles do this many multiply-adds in the time of a plain one.
_ADVANTAGE = 16


def gram(X: Rows, width: int, rows: Array, weights: Array, extra: Array) -> Array:
    """Return ``Σ_j weights[j] a_j a_jᵀ`` over the given rows. ``a_j`` is the row, its ``extra`` columns and a 1.

    Products of two different extra columns may be left out.
    """
    return _summed(functools.partial(_add_rows, X, (rows, np.sqrt(weights), extra), width), width, len(rows))


def row_gram(rows: Array, centres: Array | None) -> Array:
    """Return ``X Xᵀ`` for dense rows."""
    return _summed(functools.partial(_add_columns, rows, centres), *rows.shape)


def _summed(add: Callable[[Any, Array, int, int], None], width: int, terms: int) -> Array:
    padded = -(-width // LANES) * LANES

    def add_with_scratch(total: Array, start: int, stop: int) -> None:
        # Room for one term, and panels that have LANES entries of each term at hand, side by side in memory.
        add((aligned_zeros(padded), aligned_zeros(padded // LANES, ROWS * LANES)), total, start, stop)

    work = terms * (width + width**2 / _ADVANTAGE)
    upper = sum_in_threads(add_with_scratch, aligned_zeros(padded, padded), terms, work)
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


@helper
def _add_tiles(panels: Array, count: int, first_extra: int, total: Array) -> None:
    padded = len(total)
    for left in range(len(panels)):
        for right in range(left, len(panels)):
            if left * LANES < first_extra or right == left or right == len(panels) - 1:
                for row in range(0, LANES, TILE_ROWS):
                    of_total = (left * LANES + row) * padded + right * LANES, padded, LANES
                    places = of_total, (left * ROWS * LANES + row, 1, LANES), (right * ROWS * LANES, LANES, 0)
                    add_tile(total, panels, panels, places, (TILE_ROWS, LANES, count))


@kernel
def _add_rows(
    X: Rows, chosen: tuple[Array, ...], width: int, scratch: Any, total: Array, start: int, stop: int
) -> None:
    (values, indices, indptr, centres), (rows, roots, extra) = X, chosen
    row, panels = scratch
    first_extra = width - 1 - extra.shape[1]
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
                store_lanes(panels, (panel * ROWS + place) * LANES, load_lanes(row, panel * LANES))
        _add_tiles(panels, count, first_extra, total)


@kernel
def _add_columns(rows: Array, centres: Array | None, scratch: Any, total: Array, start: int, stop: int) -> None:
    panels = scratch[1]
    for first in range(start, stop, ROWS):
        count = min(ROWS, stop - first)
        for j in range(len(rows)):
            panel, lane = panels[j // LANES], j % LANES
            for place in range(count):
                i = unsigned(first + place)
                panel[unsigned(place * LANES + lane)] = centred(rows[j, i], centres, i)
        _add_tiles(panels, count, len(rows), total)


@kernel
def _mirror(upper: Array, whole: Array) -> None:
    for low in range(0, len(whole), LANES):
        for i in range(low, len(whole)):
            for other in range(low, min(low + LANES, i + 1)):
                whole[i, other] = whole[other, i] = upper[other, i]
