"""Dense matrix products, in tiles that stay in the registers, as in Goto and van de Geijn's BLAS.

The library that torch links to runs at about half the speed on AMD's processors, and less for a narrow result.
"""

from __future__ import annotations

import functools
import math
from typing import Any

from torch import Tensor

from ..interface import Array
from .jit import helper, threaded_kernel
from .rows import unsigned
from .threads import in_threads
from .vectors import (
    BYTES_IN_A_LINE,
    TILE_ROWS,
    TILE_VECTORS,
    add_tile,
    aligned_empty,
    lanes_of,
    load_lanes,
    store_lanes,
    zero_lanes,
)

# Tiles do this many multiply-adds in the time of a plain one.
ADVANTAGE = 16
# A strip of the right factor has so many rows and vectors, and stays in the second-level cache. The sums over
# a strip are added to the result as one term.
DEPTH = 256
_STRIP = 24
# The rows of the left factor that meet a strip at a time.
_ROWS = 96

# A flat array, and the strides of the matrix in it.
Strided = tuple[Array, int, int]


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right``, on any device."""
    if not left.is_cpu:
        return left @ right
    return add_product(left.new_zeros(len(left), right.shape[1]), left, right)


def add_product(total: Tensor, left: Tensor, right: Tensor, *, upper: bool = False) -> Tensor:
    """Add ``left @ right`` to ``total``, on any device. With ``upper``, what is below the diagonal may be left out."""
    (rows, depth), columns = left.shape, right.shape[1]
    is_sound = total.shape == (rows, columns) and len(right) == depth and total.dtype == left.dtype == right.dtype
    if not (is_sound and total.is_cpu and total.stride(1) == 1 and rows * depth * columns):
        return total.addmm_(left, right)
    arrays, lanes = (_strided(total), _strided(left), _strided(right)), BYTES_IN_A_LINE // total.element_size()
    task = functools.partial(_add_product, *arrays, (rows, depth, columns), upper)
    strip = aligned_empty(min(depth, DEPTH) * _STRIP * lanes, dtype=arrays[0][0].dtype)
    in_threads(task, max(rows, columns), rows * depth * max(columns, lanes) / ADVANTAGE / 2, strip)
    return total


def _strided(matrix: Tensor) -> Strided:
    (rows, columns), (row_stride, column_stride) = matrix.shape, matrix.stride()
    length = (rows - 1) * row_stride + (columns - 1) * column_stride + 1
    return matrix.as_strided((length,), (1,)).numpy(), row_stride, column_stride


@helper
def _pack(right: Strided, start: int, depth: int, first: int, last: int, strip: Array) -> None:
    """Copy these rows and columns into panels that are a tile wide, so that a tile reads one run of memory."""
    (values, row_stride, column_stride), lanes = right, lanes_of(strip)
    for row in range(depth):
        for column in range(first, last, lanes):
            vector = (column - first) // lanes
            at = ((vector // TILE_VECTORS * depth + row) * TILE_VECTORS + vector % TILE_VECTORS) * lanes
            source = (start + row) * row_stride + column * column_stride
            if column_stride == 1 and source + lanes <= len(values):
                store_lanes(strip, at, load_lanes(values, source))
            else:
                store_lanes(strip, at, zero_lanes(strip))
                for lane in range(min(lanes, last - column)):
                    strip[unsigned(at + lane)] = values[unsigned(source + lane * column_stride)]


@helper
def _first_column(place: int, columns: int, upper: bool, lanes: int) -> int:
    """Return where a thread's columns start. A triangle's area grows with the square of its columns."""
    return columns if place == columns else (int(math.sqrt(place * columns)) if upper else place) // lanes * lanes


@threaded_kernel
def _add_product(
    total: Strided, left: Strided, right: Strided, shape: Any, upper: bool, strip: Array, low: int, high: int
) -> None:
    """The threads share out the rows of a tall result, and else its columns."""
    (rows, depth, width), lanes = shape, lanes_of(strip)
    top, bottom, first, last = low, high, 0, width
    if width >= rows:
        top, bottom = 0, rows
        first, last = _first_column(low, width, upper, lanes), _first_column(high, width, upper, lanes)
    panel = TILE_VECTORS * lanes
    for begin in range(first, last, _STRIP * lanes):
        end = min(begin + _STRIP * lanes, last)
        for start in range(0, depth, DEPTH):
            length = min(DEPTH, depth - start)
            _pack(right, start, length, begin, end, strip)
            for block in range(top, bottom, _ROWS):
                for column in range(begin, end, panel):
                    columns = min(panel, end - column)
                    lowest = min(block + _ROWS, bottom, column + columns if upper else bottom)
                    for row in range(block, lowest, TILE_ROWS):
                        places = (
                            (row * total[1] + column, total[1], lanes),
                            (row * left[1] + start * left[2], left[1], left[2]),
                            ((column - begin) * length, panel, lanes),
                        )
                        add_tile(total[0], left[0], strip, places, (min(TILE_ROWS, bottom - row), columns, length))
