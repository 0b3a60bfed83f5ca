"""Copies of the columns that have been asked for. A whole path shares them, and so do the folds of a problem."""

from __future__ import annotations

import functools

import numpy as np

from torch_erm_kernels.cpu import by_column
from torch_erm_kernels.cpu.rows import Rows, as_rows
from torch_erm_kernels.cpu.threads import in_threads, sum_in_threads
from torch_erm_kernels.interface import Array

from ._operator import Operator

BYTES_FOR_AN_ENTRY = 12
_ABSENT = -1
# Reading an entry of a dense column mostly misses the cache.
_WORK_FOR_A_COPY = 4


class ColumnStore:
    """The copies are centred as the matrix is, and in float64. A column's slot is its place among them."""

    def __init__(self, data: Operator) -> None:
        self.data = data
        self._source = as_rows(data.matrix)
        self._num_rows, width = data.matrix.shape
        self._slots = np.full(width, _ABSENT)
        self._count = 0
        # Pages that are never written to take no memory.
        self._values = np.empty(len(self._source[0]))
        self._ends = np.zeros(width + 1, np.int64)
        self._lengths = np.full(width, 0 if data.is_sparse else self._num_rows)
        indices = None
        if data.is_sparse:
            indices = np.empty(len(self._values), np.uint32 if self._num_rows < 2**32 else np.uint64)
            by_column.count_entries(self._source[1], self._lengths)
        self.columns: Rows = self._values, indices, self._ends.view(np.uint64), None

    def slots_of(self, features: Array) -> Array:
        missing = features[self._slots[features] == _ABSENT]
        if len(missing):
            self._copy(missing)
        return self._slots[features]

    def entries_in(self, features: Array) -> int:
        return int(self._lengths[features].sum())

    def dense(self, slots: Array, span: slice) -> Array:
        """Return a part of some dense columns as rows, without a copy if they lie side by side."""
        rows = self._values.reshape(-1, self._num_rows)[:, span]
        is_run = len(slots) and bool((np.diff(slots) == 1).all())
        return rows[slots[0] : slots[-1] + 1] if is_run else rows[slots]

    def combine(self, slots: Array, x: Array, entries: int) -> Array:
        """Return the sum of these columns times ``x``. They have ``entries`` in all."""
        add = functools.partial(by_column.combine, self.columns, slots, x)
        return sum_in_threads(add, np.zeros(self._num_rows), len(slots), entries)

    def correlate(self, slots: Array, vector: Array, entries: int) -> Array:
        out = np.empty(len(slots))
        in_threads(functools.partial(by_column.correlate, self.columns, slots, vector, out), len(slots), entries)
        return out

    def gram_rows(self, features: Array, known: int, weights: Array, pairs: float) -> Array:
        """Return the rows of these sparse columns' Gram matrix from ``known`` on, but for its diagonal."""
        places, size = np.full(len(self._slots), _ABSENT, np.int32), len(features)
        places[features] = np.arange(size)

        def add(out: Array, start: int, stop: int) -> None:
            scratch = np.empty(size + 2, np.int32), np.empty(size + 2)
            by_column.add_new_pairs(self._source, weights, places, scratch, out, start, stop)

        rows = sum_in_threads(add, np.zeros((size - known, size)), self._num_rows, len(self._values) + pairs)
        rows[:, known:] += rows[:, known:].T.copy()
        return rows

    def _copy(self, features: Array) -> None:
        first, last = self._count, self._count + len(features)
        self._slots[features] = np.arange(first, last)
        self._ends[first + 1 : last + 1] = self._ends[first] + self._lengths[features].cumsum()
        self._count = last
        if not self.data.is_sparse:
            out = self._values.reshape(-1, self._num_rows)[first:last]
            task = functools.partial(by_column.copy_dense, self._source, features, out)
            in_threads(task, self._num_rows, _WORK_FOR_A_COPY * out.size)
            return
        is_wanted, cursors = np.zeros(len(self._slots), np.bool_), np.empty(len(self._slots), np.int64)
        is_wanted[features] = True
        cursors[features] = self._ends[first:last]
        by_column.copy_sparse(self._source, is_wanted, cursors, self._values, self.columns[1])


def column_moments(columns: Rows, slots: Array, weights: Array, entries: int) -> Array:
    """Return the weighted sums of some columns and, below them, those of their squares."""
    out = np.empty((2, len(slots)))
    in_threads(functools.partial(by_column.moments, columns, slots, weights, out), len(slots), entries)
    return out
