"""A step of preconditioned dfSDCA on the rows of a table that a sparse gradient touches. Nothing is sorted."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ..interface import Array, Entries, TableSettings, TableState
from .jit import helper, kernel, prefetch, prefetch_span
from .rows import count_of, flat, unsigned

# How many rows ahead a kernel fetches what it needs of a table; and how many entries, most of which are repeats.
_AHEAD = 32
_ENTRIES_AHEAD = 96
_BYTES_IN_A_LINE = 64


def collect_slopes(table: TableState, gradient: Entries, settings: TableSettings, parts: Tensor) -> Any:
    k, entries = parts.shape[1], len(gradient.rows)
    most = min(entries, len(table.memory)) + 1
    memory = table.memory.numpy()
    found, slopes = np.empty((2, most), np.int64), np.empty(most * k, memory.dtype)
    outputs, marks = None if k == 1 else k, table.marks.numpy()
    slots, columns = (None if each is None else each.numpy() for each in (table.slots, gradient.outputs))
    count = _sum_by_row(gradient.rows.numpy(), columns, flat(gradient.values), slots, marks, found, slopes, outputs)
    touches = None if table.touches is None else table.touches.numpy()
    shared = table.weight.numpy(), flat(table.directions), flat(parts), found, slopes, count
    _collect(shared, memory.reshape(-1), touches, marks, settings.decay, settings.theta, outputs)
    return shared, touches, outputs


def step_table(table: TableState, collected: Any, settings: TableSettings, parts: Tensor) -> float:
    shared, touches, outputs = collected
    steps = np.empty(parts.shape[1], shared[2].dtype)
    return _step(shared, flat(table.scales), touches, settings.decay, settings.length, steps, outputs)


@helper
def _place_of(slots: Array | None, row: Any) -> Any:
    if slots is None:
        return row + 1
    return np.int64(slots[unsigned(row)])


@helper
def _fetch_slot(slots: Array | None, row: Any) -> None:
    if slots is not None:
        prefetch(slots, row)


@helper
def _rarity(touches: Array | None, place: Any) -> Any:
    if touches is None:
        return 1.0
    return 1.0 / touches[place]


@helper
def _fetch_touches(touches: Array | None, place: Any) -> None:
    if touches is not None:
        prefetch(touches, place)


@helper
def _fetch_row(weight: Array, found: Array, position: int) -> Any:
    """Start fetching a row of the weight, whose page may be far away in a large table. Return the row's place."""
    first, stride = found[0, unsigned(position)] * weight.strides[0], max(weight.strides[1], _BYTES_IN_A_LINE)
    for offset in range(first, first + weight.shape[1] * weight.strides[1], stride):
        prefetch(weight, offset // weight.itemsize)
    return found[1, unsigned(position)]


@kernel
def _sum_by_row(
    rows: Array,
    columns: Array | None,
    values: Array,
    slots: Array | None,
    marks: Array,
    found: Array,
    sums: Array,
    outputs: int | None,
) -> int:
    """List each distinct row with its place, and sum its entries. ``marks`` holds 1 + its position in that list."""
    k, count, last = count_of(outputs), 0, len(rows) - 1
    mark = np.int64(0)
    for entry in range(len(rows)):
        # A row's outputs tend to come one after the other.
        if columns is not None and mark and rows[entry] == found[0, unsigned(mark - 1)]:
            sums[unsigned((mark - 1) * k + columns[entry])] += values[entry]
            continue
        _fetch_slot(slots, rows[unsigned(min(entry + 2 * _ENTRIES_AHEAD, last))])
        prefetch(marks, _place_of(slots, rows[unsigned(min(entry + _ENTRIES_AHEAD, last))]))
        place = unsigned(_place_of(slots, rows[entry]))
        if place == 0:
            continue
        # Written ahead for a row that may be new, as a branch on that would often be mispredicted.
        found[0, unsigned(count)], found[1, unsigned(count)] = rows[entry], np.int64(place) - 1
        mark = np.int64(marks[place])
        if outputs is None:
            sums[unsigned(count)] = 0
        elif mark == 0:
            for c in range(k):
                sums[unsigned(count * k + c)] = 0
        count += mark == 0
        marks[place] = mark = mark if mark else count
        if columns is None:
            for c in range(k):
                sums[unsigned((mark - 1) * k + c)] += values[unsigned(entry * k + c)]
        else:
            sums[unsigned((mark - 1) * k + columns[entry])] += values[entry]
    return count


@kernel
def _collect(
    shared: tuple[Array, Array, Array, Array, Array, int],
    memory: Array,
    touches: Array | None,
    marks: Array,
    decay: float,
    theta: float,
    outputs: int | None,
) -> None:
    weight, directions, parts, found, slopes, count = shared
    k = unsigned(count_of(outputs))
    rank = unsigned(len(parts)) // k
    for position in range(count):
        coming = _fetch_row(weight, found, min(position + _AHEAD, count - 1))
        prefetch_span(memory, coming * count_of(outputs), count_of(outputs))
        prefetch_span(directions, coming * len(parts), len(parts))
        _fetch_touches(touches, coming)
        row, place, own = unsigned(found[0, position]), unsigned(found[1, position]), unsigned(position) * k
        marks[place + unsigned(1)] = 0
        rarity = _rarity(touches, place)
        for c in range(k):
            gradient = slopes[own + c]
            slopes[own + c] = (memory[place * k + c] + decay * weight[row, c]) * rarity + gradient
            memory[place * k + c] += theta * gradient
        for r in range(rank):
            for c in range(k):
                parts[r * k + c] += directions[(place * rank + r) * k + c] * slopes[own + c]


@kernel
def _step(
    shared: tuple[Array, Array, Array, Array, Array, int],
    scales: Array,
    touches: Array | None,
    decay: float,
    length: float,
    steps: Array,
    outputs: int | None,
) -> float:
    weight, directions, parts, found, slopes, count = shared
    k, promise = unsigned(count_of(outputs)), 0.0
    rank = unsigned(len(parts)) // k
    for position in range(count):
        coming = _fetch_row(weight, found, min(position + _AHEAD, count - 1))
        prefetch_span(scales, coming * count_of(outputs), count_of(outputs))
        row, place, own = unsigned(found[0, position]), unsigned(found[1, position]), unsigned(position) * k
        rarity = _rarity(touches, place)
        for c in range(k):
            steps[c] = 0
        for r in range(rank):
            for c in range(k):
                steps[c] += directions[(place * rank + r) * k + c] * parts[r * k + c]
        for c in range(k):
            slope, scale = slopes[own + c], scales[place * k + c]
            steps[c] = (slope * scale - steps[c] * rarity) / max(1.0, rarity * scale * length * decay)
            promise += slope * steps[c]
        for c in range(k):
            weight[row, c] -= length * steps[c]
    return promise
