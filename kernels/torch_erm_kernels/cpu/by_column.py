"""Copies of some columns, each in one run of memory, and the loops over them. ``slots`` are places among the copies."""

from __future__ import annotations

from typing import Any

from ..interface import Array
from .jit import kernel, threaded_kernel
from .lasso import within
from .rows import Rows, centred, column, row_add, row_dot, shrink, unsigned

# Dense rows are read so many at a time, which fills whole cache lines of the copies.
_TILE = 16


@kernel
def count_entries(indices: Array, counts: Array) -> None:
    for p in range(len(indices)):
        counts[indices[p]] += 1


@kernel
def copy_sparse(X: Rows, is_wanted: Array, cursors: Array, values: Array, rows: Array) -> None:
    """Write each wanted column's entries from its cursor on."""
    entries, indices, indptr, centres = X
    for j in range(len(indptr) - 1):
        for p in range(indptr[j], indptr[j + 1]):
            i = indices[p]
            if is_wanted[i]:
                at = unsigned(cursors[i])
                cursors[i] += 1
                values[at] = centred(entries[p], centres, i)
                rows[at] = j


@threaded_kernel
def copy_dense(X: Rows, features: Array, out: Array, start: int, stop: int) -> None:
    values, _, indptr, centres = X
    for first in range(start, stop, _TILE):
        for place in range(len(features)):
            i = unsigned(features[place])
            for j in range(unsigned(first), unsigned(min(first + _TILE, stop))):
                out[place, j] = centred(values[indptr[j] + i], centres, i)


@threaded_kernel
def combine(columns: Rows, slots: Array, x: Array, out: Array, start: int, stop: int) -> None:
    for place in range(start, stop):
        if x[place] != 0:
            row_add(columns, slots[place], x[place], out)


@threaded_kernel
def correlate(columns: Rows, slots: Array, vector: Array, out: Array, start: int, stop: int) -> None:
    for place in range(start, stop):
        out[place] = row_dot(columns, slots[place], vector, None)


@threaded_kernel
def moments(columns: Rows, slots: Array, weights: Array, out: Array, start: int, stop: int) -> None:
    """Write each column's weighted sum, and below it the weighted sum of its squares."""
    values, indices, indptr, _ = columns
    for place in range(start, stop):
        first, total, square = indptr[slots[place]], 0.0, 0.0
        for p in range(first, indptr[slots[place] + 1]):
            term = weights[column(indices, first, p)] * values[p]
            total += term
            square += term * values[p]
        out[0, place] = total
        out[1, place] = square


@kernel
def sweep(columns: Rows, order: Array, model: Any, x: Array, changes: Array, penalty: Any) -> float:
    """Take one step on each coordinate in ``order``, with the intercept kept at its best. Return the worst violation.

    ``changes`` holds how far the model's derivative in each prediction has moved, and last their sum. ``model`` has the
    slots, the examples' curvatures and their sum, and each column's mean, spread and gradient at the start.
    ``penalty`` has each coordinate's l1 and l2, and the limits.
    """
    values, indices, indptr, _ = columns
    slots, curvature, total, means, spreads, at_start = model
    l1, l2, limits = penalty
    worst, last = 0.0, len(changes) - 1
    for i in order:
        gradient = at_start[i] + row_dot(columns, slots[i], changes, None) - means[i] * changes[last]
        moved = within(shrink(spreads[i] * x[i] - gradient, l1[i]) / (spreads[i] + l2[i]), limits, i)
        step = moved - x[i]
        if step != 0:
            first = indptr[slots[i]]
            for p in range(first, indptr[slots[i] + 1]):
                j = column(indices, first, p)
                changes[j] += step * values[p] * curvature[j]
            changes[last] += step * means[i] * total
            x[i] = moved
            worst = max(worst, abs(step) * (spreads[i] + l2[i]))
    return worst


@kernel
def distance(x: Array, gradient: Array, l1: float, l2: float, loss: float) -> tuple[float, float]:
    """Return about what a duality gap on these coordinates would be, and their worst violation of optimality."""
    steepest, worst, size, along, square, excess = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(x)):
        beyond = max(abs(gradient[i]) - l1, 0.0)
        steepest = max(steepest, abs(gradient[i]))
        worst = max(worst, beyond if x[i] == 0 else abs(gradient[i] + l2 * x[i] + (l1 if x[i] > 0 else -l1)))
        size += abs(x[i])
        along += gradient[i] * x[i]
        square += x[i] * x[i]
        excess += beyond * beyond
    if l2 > 0:
        return l1 * size + along + l2 * square / 2 + excess / (2 * l2), worst
    scale = min(l1 / steepest, 1.0) if steepest > 0 else 1.0
    return l1 * size + scale * along + (1 - scale) ** 2 * loss, worst


@kernel
def add_new_pairs(X: Rows, weights: Array, places: Array, scratch: Any, out: Array, start: int, stop: int) -> None:
    """Add these rows' part of the Gram matrix's last rows. Column ``i`` has the place ``places[i]``, or -1.

    Of two new columns, the product lands on only one side of the diagonal.
    """
    values, indices, indptr, centres = X
    found, entries = scratch
    known, last = out.shape[1] - out.shape[0], len(found) - 1
    for j in range(start, stop):
        # The new entries are listed from the front, and the known ones from the back.
        new, old = 0, last
        for p in range(indptr[j], indptr[j + 1] if weights[j] != 0 else indptr[j]):
            place, value = places[indices[p]], centred(values[p], centres, indices[p])
            found[unsigned(new)] = found[unsigned(old)] = place
            entries[unsigned(new)] = entries[unsigned(old)] = value
            new += place >= known
            old -= (place >= 0) & (place < known)
        for own in range(unsigned(new)):
            row, factor = out[unsigned(found[own] - known)], weights[j] * entries[own]
            for other in range(own):
                row[unsigned(found[other])] += factor * entries[other]
            for other in range(unsigned(old + 1), unsigned(last + 1)):
                row[unsigned(found[other])] += factor * entries[other]
