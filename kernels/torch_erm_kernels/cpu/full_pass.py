"""Element-wise passes over all examples.

Each loop is written once, and inlined in a kernel for each family of losses. So it vectorises, and a first solve
compiles only its own family.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..interface import Array, Examples, LossTerms
from ..reference import losses as reference
from .elementary import bounded_exp, log_of_one_plus
from .jit import helper, kernel, threaded_kernel, use_widest_vectors
from .losses import (
    CAUCHY,
    LOGISTIC,
    MULTINOMIAL,
    POISSON,
    SIGMOID,
    TUKEY,
    Loss,
    as_numbers,
    curvature,
    logistic_conjugate,
    logistic_terms,
    non_convex_terms,
    piecewise_conjugate,
    piecewise_terms,
    poisson_conjugate,
    poisson_terms,
)
from .rows import count_of, outputs_of, unsigned
from .threads import in_threads

_WORK_FOR_A_LOSS = 12

# Targets, sample weights, predictions, and space for the derivatives.
Arrays = tuple[Array, Array, Array, Array]
# Targets, sample weights and dual values.
DualData = tuple[Array, Array, Array]


def loss_terms(examples: Examples, predictions: Tensor) -> LossTerms:
    arrays = examples.targets.numpy(), examples.sample_weight.numpy(), predictions.numpy()
    total, derivative = evaluate(as_numbers(examples.loss), *arrays)
    return LossTerms(torch.from_numpy(np.array(total, dtype=derivative.dtype)), torch.from_numpy(derivative))


def evaluate(loss: Loss, y: Array, sample_weight: Array, z: Array) -> tuple[float, Array]:
    """Return the weighted sum of the losses, and their derivatives."""
    slopes = np.empty(z.shape, z.dtype)
    arrays = y.reshape(-1), sample_weight, z.reshape(-1), slopes.reshape(-1)
    task = functools.partial(_LOSSES.get(loss[0], _piecewise_losses), loss, arrays, outputs_of(z))
    return sum(in_threads(task, len(z), z.size * _WORK_FOR_A_LOSS)), slopes


def conjugate_total(examples: Examples, duals: Tensor) -> Tensor:
    loss, arrays = as_numbers(examples.loss), (examples.targets.numpy(), examples.sample_weight.numpy(), duals.numpy())
    if loss[0] == MULTINOMIAL:
        return reference.conjugate_total(examples, duals)
    return torch.from_numpy(np.array(sum_conjugates(loss, *arrays), dtype=arrays[2].dtype))


def sum_conjugates(loss: Loss, y: Array, sample_weight: Array, duals: Array) -> float:
    """For any loss but the softmax."""
    data = y.reshape(-1), sample_weight, duals.reshape(-1)
    task = functools.partial(_CONJUGATES.get(loss[0], _piecewise_conjugates), loss, data, outputs_of(duals))
    return sum(in_threads(task, len(duals), duals.size * _WORK_FOR_A_LOSS))


def weighted_curvatures(loss: Loss, y: Array, sample_weight: Array, z: Array, slopes: Array) -> Array:
    """Return each example's sample weight times its loss's curvature, as outputs × examples."""
    out = np.empty(z.shape[::-1])
    _curvatures(loss, y.reshape(-1), sample_weight, z.reshape(-1), slopes.reshape(-1), outputs_of(z), out.reshape(-1))
    return out


@helper
def _loss_loop(terms: Any, loss: Loss, arrays: Arrays, k: int, start: int, stop: int) -> float:
    use_widest_vectors()
    y, sample_weight, z, slopes = arrays
    total = 0.0
    for j in range(unsigned(start), unsigned(stop)):
        for c in range(unsigned(k)):
            at = j * unsigned(k) + c
            value, slopes[at] = terms(loss, z[at], y[at])
            total += sample_weight[j] * value
    return total


@threaded_kernel
def _logistic_losses(loss: Loss, arrays: Arrays, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    return _loss_loop(logistic_terms, loss, arrays, count_of(outputs), start, stop)


@threaded_kernel
def _poisson_losses(loss: Loss, arrays: Arrays, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    return _loss_loop(poisson_terms, loss, arrays, count_of(outputs), start, stop)


@threaded_kernel
def _piecewise_losses(loss: Loss, arrays: Arrays, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    return _loss_loop(piecewise_terms, loss, arrays, count_of(outputs), start, stop)


@threaded_kernel
def _non_convex_losses(loss: Loss, arrays: Arrays, outputs: int | None, start: int, stop: int) -> float:
    return _loss_loop(non_convex_terms, loss, arrays, count_of(outputs), start, stop)


@threaded_kernel
def _softmax_losses(loss: Loss, arrays: Arrays, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    y, sample_weight, z, slopes = arrays
    total, k = 0.0, unsigned(count_of(outputs))
    for j in range(unsigned(start), unsigned(stop)):
        top = -math.inf
        for at in range(j * k, j * k + k):
            top = max(top, z[at])
        for at in range(j * k, j * k + k):
            slopes[at] = z[at] - top
            total -= sample_weight[j] * y[at] * slopes[at]
    # One long loop vectorises, however few the classes are.
    for at in range(unsigned(start) * k, unsigned(stop) * k):
        slopes[at] = bounded_exp(slopes[at])
    for j in range(unsigned(start), unsigned(stop)):
        # The odds below 1 are summed apart, so that a confident example's loss and slope keep their digits.
        lesser, ties = 0.0, -1
        for at in range(j * k, j * k + k):
            lesser += slopes[at] * (slopes[at] != 1)
            ties += slopes[at] == 1
        others = lesser + ties
        for at in range(j * k, j * k + k):
            is_top_label = (slopes[at] == 1) & (y[at] == 1)
            slopes[at] = -others / (1 + others) if is_top_label else slopes[at] / (1 + others) - y[at]
        total += sample_weight[j] * log_of_one_plus(others)
    return total


_LOSSES = {LOGISTIC: _logistic_losses, POISSON: _poisson_losses, MULTINOMIAL: _softmax_losses}
_LOSSES |= dict.fromkeys((SIGMOID, CAUCHY, TUKEY), _non_convex_losses)


@helper
def _conjugate_loop(conjugate: Any, loss: Loss, data: DualData, k: int, start: int, stop: int) -> float:
    use_widest_vectors()
    y, sample_weight, duals = data
    total = 0.0
    for j in range(unsigned(start), unsigned(stop)):
        for c in range(unsigned(k)):
            total += sample_weight[j] * conjugate(loss, duals[j * unsigned(k) + c], y[j * unsigned(k) + c])
    return total


@threaded_kernel
def _logistic_conjugates(loss: Loss, data: DualData, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    return _conjugate_loop(logistic_conjugate, loss, data, count_of(outputs), start, stop)


@threaded_kernel
def _poisson_conjugates(loss: Loss, data: DualData, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    return _conjugate_loop(poisson_conjugate, loss, data, count_of(outputs), start, stop)


@threaded_kernel
def _piecewise_conjugates(loss: Loss, data: DualData, outputs: int | None, start: int, stop: int) -> float:
    return _conjugate_loop(piecewise_conjugate, loss, data, count_of(outputs), start, stop)


_CONJUGATES = {LOGISTIC: _logistic_conjugates, POISSON: _poisson_conjugates}


@kernel
def _curvatures(
    loss: Loss, y: Array, sample_weight: Array, z: Array, slopes: Array, outputs: int | None, out: Array
) -> None:
    n, k = unsigned(len(sample_weight)), unsigned(count_of(outputs))
    # In tiles, as the two layouts cross.
    for first in range(unsigned(0), n, unsigned(64)):
        for c in range(k):
            for j in range(first, min(first + unsigned(64), n)):
                out[c * n + j] = sample_weight[j] * curvature(loss, z[j * k + c], y[j * k + c], slopes[j * k + c])
