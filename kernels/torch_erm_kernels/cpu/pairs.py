"""A softmax on a sample of its (example, class) pairs. Row ``j`` has the pairs ``offsets[j]:offsets[j + 1]``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..interface import Array
from .jit import helper, prefetch_span, threaded_kernel
from .rows import Rows, centred, unsigned
from .vectors import lanes_of, load_first, load_lanes, plus_product, plus_scaled, store_lanes, sum_of_lanes, zero_lanes

# Dense rows are fetched so many ahead.
_AHEAD = 2


@helper
def _is_drawn(derivatives: Array, j: Any, c: Any, thresholds: Array, noise: Array, first: Any) -> bool:
    """A pair is drawn with a chance of its probability over its row's threshold. The label's slope is negative."""
    return bool(derivatives[j, c] > thresholds[j] * noise[first + c])


@threaded_kernel
def count(
    derivatives: Array, thresholds: Array, noise: Array, firsts: Array, out: Array, start: int, stop: int
) -> None:
    """Write how many pairs each row gets: those that are drawn and the label's, or none."""
    for j in range(unsigned(start), unsigned(stop)):
        drawn, first = np.int32(0), unsigned(firsts[j])
        for c in range(unsigned(derivatives.shape[1])):
            drawn = np.int32(drawn + np.int32(_is_drawn(derivatives, j, c, thresholds, noise, first)))
        out[j] = drawn + (drawn > 0)


@threaded_kernel
def fill(
    derivatives: Array,
    thresholds: Array,
    noise: Array,
    firsts: Array,
    labels: Array,
    losses: Array,
    offsets: Array,
    classes: Array,
    logits: Array,
    start: int,
    stop: int,
) -> None:
    """Write each row's pairs, the label's first. A pair stands for its probability over its chance to be drawn."""
    for j in range(unsigned(start), unsigned(stop)):
        p, end, first = offsets[j], offsets[j + unsigned(1)], unsigned(firsts[j])
        if p == end:
            continue
        classes[p] = labels[j]
        logits[p] = -losses[j]
        p += 1
        for c in range(unsigned(derivatives.shape[1])):
            if _is_drawn(derivatives, j, c, thresholds, noise, first) and p < end:
                classes[p] = c
                logits[p] = math.log(max(derivatives[j, c], thresholds[j]))
                p += 1


@helper
def _row_end(row: Array, whole: int, one: Array) -> Any:
    """Return what is left of the row after its whole vectors, and the intercept's 1, which ``one`` has in its lane."""
    return plus_scaled(load_first(row, whole, len(row) - whole), load_lanes(one, 0), 1.0)


@threaded_kernel
def gather_dense(
    rows: Array, offsets: Array, classes: Array, x: Array, one: Array, out: Array, start: int, stop: int
) -> None:
    """``x`` is outputs × (features + 1), padded to whole vectors."""
    lanes, width = lanes_of(x), x.shape[1]
    for j in range(start, stop):
        row, last = rows[j], offsets[j + 1] - 1
        prefetch_span(rows, (j + _AHEAD) * len(row), len(row))
        of_end = _row_end(row, width - lanes, one)
        # Four pairs at a time share the loads of the row, and the wait for their sums. Spare ones repeat the last.
        for p in range(offsets[j], last + 1, 4):
            q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)
            a, b, c, d = classes[p] * width, classes[q] * width, classes[r] * width, classes[s] * width
            sum_a = sum_b = sum_c = sum_d = zero_lanes(x)
            for i in range(0, width, lanes):
                own = load_lanes(row, i) if i + lanes < width else of_end
                sum_a = plus_product(sum_a, own, load_lanes(x, a + i))
                sum_b = plus_product(sum_b, own, load_lanes(x, b + i))
                sum_c = plus_product(sum_c, own, load_lanes(x, c + i))
                sum_d = plus_product(sum_d, own, load_lanes(x, d + i))
            out[p], out[q] = sum_of_lanes(sum_a), sum_of_lanes(sum_b)
            out[r], out[s] = sum_of_lanes(sum_c), sum_of_lanes(sum_d)


@threaded_kernel
def scatter_dense(
    rows: Array, offsets: Array, classes: Array, coefficients: Array, one: Array, out: Array, start: int, stop: int
) -> None:
    """``out`` is outputs × (features + 1), padded to whole vectors."""
    lanes, width = lanes_of(out), out.shape[1]
    for j in range(start, stop):
        row = rows[j]
        prefetch_span(rows, (j + _AHEAD) * len(row), len(row))
        of_end = _row_end(row, width - lanes, one)
        for p in range(offsets[j], offsets[j + 1]):
            first, by = classes[p] * width, coefficients[p]
            for i in range(0, width, lanes):
                own = load_lanes(row, i) if i + lanes < width else of_end
                store_lanes(out, first + i, plus_scaled(load_lanes(out, first + i), own, by))


@threaded_kernel
def gather_sparse(X: Rows, offsets: Array, classes: Array, x: Array, out: Array, start: int, stop: int) -> None:
    """``x`` is (features + 1) × outputs."""
    values, indices, indptr, centres = X
    for j in range(start, stop):
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            c = unsigned(classes[p])
            total = x[len(x) - 1, c]
            for q in range(indptr[j], indptr[j + 1]):
                total += centred(values[q], centres, indices[q]) * x[indices[q], c]
            out[p] = total


@threaded_kernel
def scatter_sparse(
    X: Rows, offsets: Array, classes: Array, coefficients: Array, out: Array, start: int, stop: int
) -> None:
    values, indices, indptr, centres = X
    for j in range(start, stop):
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            c, by = unsigned(classes[p]), coefficients[p]
            out[len(out) - 1, c] += by
            for q in range(indptr[j], indptr[j + 1]):
                out[indices[q], c] += by * centred(values[q], centres, indices[q])


@threaded_kernel
def normalise(
    offsets: Array, odds: Array, first: Array, sample_weight: Array, out: Array, start: int, stop: int
) -> None:
    """Turn ``odds`` into probabilities, and write the sample weights times how far they are from the ``first`` ones."""
    for j in range(start, stop):
        total = 0.0
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            total += odds[p]
        scale = 1 / total
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            odds[p] *= scale
            out[p] = sample_weight[j] * (odds[p] - first[p])


@threaded_kernel
def curvature_along(
    offsets: Array, chances: Array, change: Array, sample_weight: Array, start: int, stop: int
) -> float:
    """Return the second derivative along ``change``, and take each row's mean off that, which changes no loss."""
    total = 0.0
    for j in range(start, stop):
        mean, square = 0.0, 0.0
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            difference = change[p] - change[offsets[j]]
            mean += chances[p] * difference
            square += chances[p] * difference * difference
        total += sample_weight[j] * (square - mean * mean)
        mean += change[offsets[j]] if offsets[j] < offsets[j + 1] else 0.0
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            change[p] -= mean
    return total


@threaded_kernel
def excess(offsets: Array, first: Array, moved: Array, sample_weight: Array, start: int, stop: int) -> float:
    """Return how far the loss is above its tangent: the divergence of the ``first`` probabilities from the moved."""
    total = 0.0
    for j in range(start, stop):
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            total += sample_weight[j] * (first[p] * math.log(first[p] / moved[p]) + moved[p] - first[p])
    return total
