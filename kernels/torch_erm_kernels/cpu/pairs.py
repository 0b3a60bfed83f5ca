"""A softmax on a sample of its (example, class) pairs. Row ``j`` has the pairs ``offsets[j]:offsets[j + 1]``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..interface import Array
from .jit import helper, kernel
from .rows import Rows, centred, unsigned


@helper
def _is_drawn(derivatives: Array, j: Any, c: Any, thresholds: Array, noise: Array, first: Any) -> bool:
    """A pair is drawn with a chance of its probability over its row's threshold. The label's slope is negative."""
    return bool(derivatives[j, c] > thresholds[j] * noise[first + c])


@kernel
def count(
    derivatives: Array, thresholds: Array, noise: Array, firsts: Array, out: Array, start: int, stop: int
) -> None:
    """Write how many pairs each row gets: those that are drawn and the label's, or none."""
    for j in range(unsigned(start), unsigned(stop)):
        drawn, first = np.int32(0), unsigned(firsts[j])
        for c in range(unsigned(derivatives.shape[1])):
            drawn = np.int32(drawn + np.int32(_is_drawn(derivatives, j, c, thresholds, noise, first)))
        out[j] = drawn + (drawn > 0)


@kernel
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
def _dense_products(row: Array, x: Array, classes: Array, out: Array, p: Any, end: Any) -> None:
    """Four pairs at a time share the loads of the row, and the wait for their sums. Spare ones repeat the last."""
    d, one = unsigned(len(row)), unsigned(1)
    while p < end:
        q, r, s = min(p + one, end - one), min(p + unsigned(2), end - one), min(p + unsigned(3), end - one)
        a, b, c, e = x[unsigned(classes[p])], x[unsigned(classes[q])], x[unsigned(classes[r])], x[unsigned(classes[s])]
        sum_a, sum_b, sum_c, sum_e = a[d], b[d], c[d], e[d]
        for i in range(d):
            sum_a += row[i] * a[i]
            sum_b += row[i] * b[i]
            sum_c += row[i] * c[i]
            sum_e += row[i] * e[i]
        out[p], out[q], out[r], out[s] = sum_a, sum_b, sum_c, sum_e
        p += unsigned(4)


@helper
def _gather_row(
    values: Array, indices: Array | None, centres: Any, span: Any, x: Array, classes: Array, out: Array, own: Any
) -> None:
    """Dense rows meet parameters that are outputs × (features + 1), and sparse rows their transpose."""
    if indices is None:
        _dense_products(values[span[0] : span[1]], x, classes, out, own[0], own[1])
        return
    for p in range(own[0], own[1]):
        c = unsigned(classes[p])
        total = x[len(x) - 1, c]
        for q in range(span[0], span[1]):
            total += centred(values[q], centres, indices[q]) * x[indices[q], c]
        out[p] = total


@helper
def _add(values: Array, indices: Array | None, centres: Any, first: Any, end: Any, x: Array, c: Any, by: Any) -> None:
    if indices is None:
        row, own = values[first:end], x[c]
        own[end - first] += by
        for i in range(end - first):
            own[i] += by * row[i]
    else:
        x[len(x) - 1, c] += by
        for q in range(first, end):
            x[indices[q], c] += by * centred(values[q], centres, indices[q])


@kernel
def gather(X: Rows, offsets: Array, classes: Array, x: Array, out: Array, start: int, stop: int) -> None:
    values, indices, indptr, centres = X
    for j in range(start, stop):
        own = unsigned(offsets[j]), unsigned(offsets[j + 1])
        _gather_row(values, indices, centres, (indptr[j], indptr[j + 1]), x, classes, out, own)


@kernel
def scatter(X: Rows, offsets: Array, classes: Array, coefficients: Array, out: Array, start: int, stop: int) -> None:
    values, indices, indptr, centres = X
    for j in range(start, stop):
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            _add(values, indices, centres, indptr[j], indptr[j + 1], out, unsigned(classes[p]), coefficients[p])


@kernel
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


@kernel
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


@kernel
def excess(offsets: Array, first: Array, moved: Array, sample_weight: Array, start: int, stop: int) -> float:
    """Return how far the loss is above its tangent: the divergence of the ``first`` probabilities from the moved."""
    total = 0.0
    for j in range(start, stop):
        for p in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            total += sample_weight[j] * (first[p] * math.log(first[p] / moved[p]) + moved[p] - first[p])
    return total
