"""One-pass checks and summaries of a matrix. A stored zero counts as no entry."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..interface import Array, Matrix
from .jit import exact_kernel, helper, kernel, threaded_kernel
from .rows import Rows, as_rows, centred, column, unsigned
from .threads import in_threads, sum_in_threads

# 2⁶⁴ over the golden ratio.
_ODD_FACTOR = 0x9E3779B97F4A7C15
_SMALL_TABLE = 2**22
_COLUMNS_FOR_AN_ENTRY = 32


def row_squares(matrix: Matrix, factors: Array | None = None) -> Array:
    """Return ``sum_i factors[i] * X[j, i]²`` for each row ``j``."""
    out = np.empty(matrix.shape[0])
    in_threads(functools.partial(_row_squares, as_rows(matrix), factors, out), len(out), len(matrix.values))
    return out


def column_squares(matrix: Matrix, factors: Array) -> Array:
    """Return ``sum_j factors[j] * X[j, i]²`` for each column ``i``."""
    return _by_column(matrix, factors, True)


def column_support(matrix: Matrix, factors: Array) -> Array:
    """Return the sum of ``factors[j]`` over the rows ``j`` in which each column is not zero."""
    return _by_column(matrix, factors, False)


def _by_column(matrix: Matrix, factors: Array, squares: bool) -> Array:
    add = functools.partial(_column_sums, as_rows(matrix), factors, squares)
    return sum_in_threads(add, np.zeros(matrix.shape[1]), matrix.shape[0], len(matrix.values))


def row_counts(matrix: Matrix) -> Array:
    out = np.zeros(matrix.shape[0], dtype=np.int64)
    _row_counts(as_rows(matrix), out)
    return out


def groups_touching(matrix: Matrix, members: Array, offsets: Array) -> Array:
    """For each column, count the groups of rows in which it is not zero."""
    out = np.zeros(matrix.shape[1], dtype=np.int64)
    _groups_touching(as_rows(matrix), members, offsets, np.full(len(out), -1), out)
    return out


def squares_within_groups(matrix: Matrix, offsets: Array) -> Array:
    """Return ``sum_i c_i X[j, i]²``, where ``c_i`` counts column ``i``'s entries in ``j``'s run of rows."""
    out = np.zeros(matrix.shape[0])
    _squares_within_groups(as_rows(matrix), offsets, np.zeros(matrix.shape[1]), out)
    return out


def digest(matrix: Matrix, first_row: int = 0) -> int:
    """Return 64 bits that depend on every entry and its place, but not on how it is stored. Those of blocks add up."""
    task = functools.partial(_digest, as_rows(matrix), first_row)
    return sum(map(int, in_threads(task, matrix.shape[0], len(matrix.values)))) % 2**64


def suits_a_table(matrix: Matrix) -> bool:
    """Tell whether an array over all columns is quicker than sorting the entries."""
    return matrix.shape[1] <= max(_SMALL_TABLE, _COLUMNS_FOR_AN_ENTRY * len(matrix.values))


def is_in_order(matrix: Matrix) -> bool:
    """Tell whether every row's indices rise and are in range. ``indptr`` must be sound."""
    _, indices, indptr, _ = as_rows(matrix)
    task = functools.partial(_is_in_order, indices, indptr, matrix.shape[1])
    return all(in_threads(task, matrix.shape[0], len(indices) / 2))


def has_repeats(matrix: Matrix) -> bool:
    """Tell whether a row holds a column twice. The indices must be in range."""
    _, indices, indptr, _ = as_rows(matrix)
    if not suits_a_table(matrix):
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr.numpy()))
        order = np.lexsort((indices, rows))
        return bool(((np.diff(indices[order]) == 0) & (np.diff(rows[order]) == 0)).any())

    def task(start: int, stop: int) -> bool:
        return _has_repeats(indices, indptr, np.full(matrix.shape[1], -1), start, stop)

    return any(in_threads(task, matrix.shape[0], len(indices) - matrix.shape[1]))


@helper
def _factor(factors: Array | None, i: int) -> float:
    if factors is None:
        return 1.0
    return factors[i]  # type: ignore[no-any-return]


@threaded_kernel
def _row_squares(X: Rows, factors: Array | None, out: Array, start: int, stop: int) -> None:
    values, indices, indptr, centres = X
    for j in range(start, stop):
        total, first = 0.0, indptr[j]
        for p in range(first, indptr[j + 1]):
            i = column(indices, first, p)
            value = np.float64(centred(values[p], centres, i))
            total += _factor(factors, i) * value * value
        out[j] = total


@threaded_kernel
def _column_sums(X: Rows, factors: Array, squares: bool, out: Array, start: int, stop: int) -> None:
    values, indices, indptr, centres = X
    for j in range(start, stop):
        factor, first = factors[j], indptr[j]
        for p in range(first, indptr[j + 1] if factor != 0 else first):
            i = column(indices, first, p)
            value = np.float64(centred(values[p], centres, i))
            out[i] += factor * (value * value if squares else value != 0)


@kernel
def _row_counts(X: Rows, out: Array) -> None:
    values, indices, indptr, centres = X
    for j in range(len(out)):
        for p in range(indptr[j], indptr[j + 1]):
            out[j] += centred(values[p], centres, column(indices, indptr[j], p)) != 0


@kernel
def _groups_touching(X: Rows, members: Array, offsets: Array, last_group: Array, out: Array) -> None:
    values, indices, indptr, centres = X
    for group in range(len(offsets) - 1):
        for place in range(offsets[group], offsets[group + 1]):
            j = members[place]
            for p in range(indptr[j], indptr[j + 1]):
                i = column(indices, indptr[j], p)
                if centred(values[p], centres, i) != 0 and last_group[i] != group:
                    last_group[i] = group
                    out[i] += 1


@kernel
def _squares_within_groups(X: Rows, offsets: Array, counts: Array, out: Array) -> None:
    values, indices, indptr, centres = X
    for group in range(len(offsets) - 1):
        for stage in range(3):
            for j in range(offsets[group], offsets[group + 1]):
                for p in range(indptr[j], indptr[j + 1]):
                    i = column(indices, indptr[j], p)
                    value = np.float64(centred(values[p], centres, i))
                    if stage == 0:
                        counts[i] += value != 0
                    elif stage == 1:
                        out[j] += counts[i] * value * value
                    else:
                        counts[i] = 0


@helper
def _scramble(bits: Any) -> Any:
    # Odd factors and shifts can both be undone, so different inputs stay different.
    for _ in range(2):
        bits = (bits ^ (bits >> unsigned(32))) * unsigned(_ODD_FACTOR)
    return bits ^ (bits >> unsigned(29))


@exact_kernel
def _digest(X: Rows, first_row: int, start: int, stop: int) -> Any:
    values, indices, indptr, _ = X
    total = unsigned(0)
    for j in range(start, stop):
        first, row = indptr[j], _scramble(unsigned(first_row + j + 1))
        for p in range(first, indptr[j + 1]):
            value = np.float64(values[p])
            place = _scramble(row + column(indices, first, p))
            total += _scramble(place ^ np.float64(value).view(np.uint64)) * unsigned(value != 0)
    return total


@kernel
def _is_in_order(indices: Array, indptr: Array, width: int, start: int, stop: int) -> bool:
    # One flat loop counts every fall; those from a row's end to the next row's start are then taken off.
    first, last, one = indptr[start], indptr[stop], unsigned(1)
    if first == last:
        return True
    falls, largest = 0, indices[first]
    for p in range(first + one, last):
        falls += indices[p] <= indices[p - one]
        largest = max(largest, indices[p])
    for j in range(start, stop):
        p = indptr[j]
        if first < p < indptr[j + 1]:
            falls -= indices[p] <= indices[p - one]
    return bool(falls == 0 and unsigned(largest) < unsigned(width))


@kernel
def _has_repeats(indices: Array, indptr: Array, last_row: Array, start: int, stop: int) -> bool:
    for j in range(start, stop):
        for p in range(indptr[j], indptr[j + 1]):
            if last_row[indices[p]] == j:
                return True
            last_row[indices[p]] = j
    return False
