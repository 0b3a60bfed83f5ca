"""One pass over the rows for up to ``LANES`` models, each in a lane of a vector register. BLAS is slow on so few."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..interface import Array
from .jit import helper, kernel, prefetch, prefetch_span, use_widest_vectors
from .losses import LOGISTIC, POISSON, Loss, logistic_terms, piecewise_terms, poisson_terms
from .rows import Rows, centred, unsigned
from .threads import in_threads, sum_in_threads
from .vectors import LANES, aligned_zeros, filled_lanes, load_lanes, plus_scaled, store_lanes

# Rows are taken so many at a time, which stay in the cache from their predictions to their part in the gradient.
_ROWS = 32
_WORK_FOR_A_ROW = 40
# Beyond this prediction, an example of weight 0 gets another: its Poisson loss could be infinite, and the product NaN.
_OVERFLOWING = 30


class Models(NamedTuple):
    """Each model's weighted sum of losses and its gradient, and the first one's predictions and derivatives."""

    losses: Array
    gradients: Array
    predictions: Array
    derivative: Array


def padded(columns: Array) -> Array:
    """Return a copy with ``LANES`` columns."""
    out = aligned_zeros(len(columns), LANES)
    out[:, : columns.shape[1]] = columns
    return out


def times(X: Rows, weight: Array) -> Array:
    out, weights = np.empty((len(X[2]) - 1, weight.shape[1])), padded(weight)

    def task(start: int, stop: int) -> None:
        _predict(X, weights, aligned_zeros(_ROWS, LANES), out, start, stop)

    in_threads(task, len(out), 2 * len(X[0]))
    return out


def transposed_times(X: Rows, width: int, coefficients: Array) -> Array:
    def partial_sum(start: int, stop: int) -> Array:
        out = aligned_zeros(width, LANES)
        _add_rows(X, coefficients, aligned_zeros(_ROWS, LANES), out, start, stop)
        return out

    total = sum_in_threads(partial_sum, len(coefficients), 2 * len(X[0]), width * LANES)
    return np.ascontiguousarray(total[:, : coefficients.shape[1]])


def evaluate(X: Rows, loss: Loss, y: Array, sample_weights: Array, points: Array) -> Models:
    """For a convex loss of one output. ``sample_weights`` are ``padded``, and ``points`` end in their biases."""
    (size, count), weights = points.shape, padded(points)
    first = np.empty((2, len(y)))

    def partial_sum(start: int, stop: int) -> Array:
        # Below the gradients, each place in a block of rows has its own sum of losses.
        sums, scratch = aligned_zeros(size + _ROWS, LANES), aligned_zeros(3, _ROWS * LANES)
        results = sums[:size], sums[size:].reshape(-1), first
        _evaluate(X, (loss, y, sample_weights.reshape(-1)), weights, tuple(scratch), results, start, stop)
        return sums

    sums = sum_in_threads(partial_sum, len(y), 3 * len(X[0]) + _WORK_FOR_A_ROW * len(y), size * LANES)[:, :count]
    return Models(sums[size:].sum(0), sums[:size], first[0], first[1])


@helper
def _four_rows(indptr: Array, first: int, last: int) -> Any:
    """Return where they start. Beyond the last one, that one is repeated."""
    second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
    return indptr[unsigned(first)], indptr[unsigned(second)], indptr[unsigned(third)], indptr[unsigned(fourth)]


@helper
def _block_times(X: Rows, indices: Array | None, first: int, count: int, weights: Array, out: Array) -> None:
    """Write a vector for each row. Several sums go side by side, as each addition waits for the one before it."""
    values, _, indptr, centres = X
    if indices is None:
        for place in range(0, count, 4):
            a, b, c, d = _four_rows(indptr, first + place, first + count - 1)
            of_a = of_b = of_c = of_d = filled_lanes(0.0)
            for i in range(indptr[1] - indptr[0]):
                weight = load_lanes(weights, i)
                of_a = plus_scaled(of_a, weight, centred(values[a + i], centres, i))
                of_b = plus_scaled(of_b, weight, centred(values[b + i], centres, i))
                of_c = plus_scaled(of_c, weight, centred(values[c + i], centres, i))
                of_d = plus_scaled(of_d, weight, centred(values[d + i], centres, i))
            store_lanes(out, place, of_a)
            store_lanes(out, place + 1, of_b)
            store_lanes(out, place + 2, of_c)
            store_lanes(out, place + 3, of_d)
    else:
        for place in range(count):
            latest = other = filled_lanes(0.0)
            for p in range(indptr[unsigned(first + place)], indptr[unsigned(first + place + 1)]):
                value = centred(values[p], centres, indices[p])
                latest, other = plus_scaled(other, load_lanes(weights, indices[p]), value), latest
            store_lanes(out, place, plus_scaled(latest, other, 1.0))


@helper
def _add_block(X: Rows, indices: Array | None, first: int, count: int, factors: Array, out: Array) -> None:
    """Add each row times its vector of ``factors``, and meanwhile fetch the next block."""
    values, _, indptr, centres = X
    if indices is None:
        for place in range(count, _ROWS):
            store_lanes(factors, place, filled_lanes(0.0))
        width = indptr[1] - indptr[0]
        for place in range(0, count, 4):
            a, b, c, d = _four_rows(indptr, first + place, first + count - 1)
            for_a, for_b = load_lanes(factors, place), load_lanes(factors, place + 1)
            for_c, for_d = load_lanes(factors, place + 2), load_lanes(factors, place + 3)
            for i in range(width):
                prefetch(values, a + unsigned(_ROWS) * width + unsigned(4) * i)
                total = plus_scaled(load_lanes(out, i), for_a, centred(values[a + i], centres, i))
                total = plus_scaled(total, for_b, centred(values[b + i], centres, i))
                total = plus_scaled(total, for_c, centred(values[c + i], centres, i))
                store_lanes(out, i, plus_scaled(total, for_d, centred(values[d + i], centres, i)))
    else:
        for place in range(count):
            own = load_lanes(factors, place)
            for p in range(indptr[unsigned(first + place)], indptr[unsigned(first + place + 1)]):
                value = centred(values[p], centres, indices[p])
                store_lanes(out, indices[p], plus_scaled(load_lanes(out, indices[p]), own, value))


@kernel
def _predict(X: Rows, weights: Array, scratch: Array, out: Array, start: int, stop: int) -> None:
    for first in range(start, stop, _ROWS):
        count = min(_ROWS, stop - first)
        _block_times(X, X[1], first, count, weights, scratch)
        for lane in range(out.shape[1]):
            for place in range(count):
                out[unsigned(first + place), lane] = scratch[place, lane]


@kernel
def _add_rows(X: Rows, coefficients: Array, scratch: Array, out: Array, start: int, stop: int) -> None:
    for first in range(start, stop, _ROWS):
        count = min(_ROWS, stop - first)
        for lane in range(coefficients.shape[1]):
            for place in range(count):
                scratch[place, lane] = coefficients[unsigned(first + place), lane]
        _add_block(X, X[1], first, count, scratch, out)


@helper
def _to_derivatives(terms: Any, loss: Loss, sample_weight: Array, scratch: Any, losses: Array) -> None:
    use_widest_vectors()
    z, y, derivatives = scratch
    for at in range(unsigned(len(sample_weight))):
        value, derivatives[at] = terms(loss, z[at], y[at])
        losses[at] += sample_weight[at] * value
        y[at] = sample_weight[at] * derivatives[at]


@kernel
def _evaluate(X: Rows, data: Any, weights: Array, scratch: Any, results: Any, start: int, stop: int) -> None:
    use_widest_vectors()
    # The targets' space takes the weighted slopes afterwards.
    (loss, y, sample_weights), (z, pulls, derivatives), (gradients, losses, of_first) = data, scratch, results
    last = len(weights) - 1
    for first in range(start, stop, _ROWS):
        count = min(_ROWS, stop - first)
        prefetch_span(sample_weights, first * LANES, count * LANES)
        _block_times(X, X[1], first, count, weights, z)
        for place in range(count):
            store_lanes(z, place, plus_scaled(load_lanes(z, place), load_lanes(weights, last), 1.0))
            store_lanes(pulls, place, filled_lanes(y[unsigned(first + place)]))
        sample_weight = sample_weights[first * LANES : (first + count) * LANES]
        if loss[0] == LOGISTIC:
            _to_derivatives(logistic_terms, loss, sample_weight, scratch, losses)
        elif loss[0] == POISSON:
            for at in range(unsigned(len(sample_weight))):
                z[at] = 0.0 if sample_weight[at] == 0 and z[at] > _OVERFLOWING else z[at]
            _to_derivatives(poisson_terms, loss, sample_weight, scratch, losses)
        else:
            _to_derivatives(piecewise_terms, loss, sample_weight, scratch, losses)
        _add_block(X, X[1], first, count, pulls, gradients)
        of_bias = load_lanes(gradients, last)
        for place in range(count):
            of_bias = plus_scaled(of_bias, load_lanes(pulls, place), 1.0)
            of_first[0, unsigned(first + place)] = z[unsigned(place * LANES)]
            of_first[1, unsigned(first + place)] = derivatives[unsigned(place * LANES)]
        store_lanes(gradients, last, of_bias)
