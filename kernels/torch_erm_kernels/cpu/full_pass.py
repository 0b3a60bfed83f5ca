"""Element-wise passes over all examples.

Each loop is written once, and inlined in a kernel for each family of losses. So it vectorises, and a first solve
compiles only its own family. The softmax of many examples is left to torch, which vectorises across classes.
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
from .jit import helper, kernel, use_widest_vectors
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
# Up to here, torch's calls take longer than its softmax saves.
_FEW_PREDICTIONS = 5000
_MANY_CLASSES = 16

# Targets, sample weights, predictions, and space for the derivatives.
Arrays = tuple[Array, Array, Array, Array]
# A change to the predictions, its length, and space for the moved predictions.
Step = tuple[Array, float, Array]
# The losses' weighted sum, and its slope along a step.
Sums = tuple[float, float]
# Targets, sample weights and dual values.
DualData = tuple[Array, Array, Array]


def loss_terms(examples: Examples, predictions: Tensor) -> LossTerms:
    arrays = examples.targets.numpy(), examples.sample_weight.numpy(), predictions.numpy()
    total, derivative = evaluate(as_numbers(examples.loss), *arrays)
    return LossTerms(torch.from_numpy(np.array(total, dtype=derivative.dtype)), torch.from_numpy(derivative))


def evaluate(loss: Loss, y: Array, sample_weight: Array, z: Array) -> tuple[float, Array]:
    """Return the weighted sum of the losses, and their derivatives."""
    if loss[0] == MULTINOMIAL and z.size <= _FEW_PREDICTIONS:
        slopes = np.empty_like(z)
        return _softmax(y, sample_weight, z, slopes), slopes
    if loss[0] == MULTINOMIAL:
        targets, outputs = torch.from_numpy(y), torch.from_numpy(z)
        # With few classes, torch vectorises only across the examples.
        logs = (
            outputs.log_softmax(1)
            if z.shape[1] >= _MANY_CLASSES
            else outputs.T.contiguous().log_softmax(0).T.contiguous()
        )
        total = -_weighted_products(y, sample_weight, logs.numpy())
        return total, logs.exp_().sub_(targets).numpy()
    slopes = np.empty_like(z)
    return _sum_losses(loss, y, sample_weight, z, None, slopes)[0], slopes


def evaluate_along(
    loss: Loss, y: Array, sample_weight: Array, z: Array, change: Array, length: float
) -> tuple[float, float, Array, Array]:
    """Return ``evaluate``'s sum at ``z + length * change`` and its slope in the length; that point; the derivatives."""
    if loss[0] == MULTINOMIAL:
        moved = torch.add(torch.from_numpy(z), torch.from_numpy(change), alpha=length).numpy()
        total, slopes = evaluate(loss, y, sample_weight, moved)
        return total, _weighted_products(slopes, sample_weight, change), moved, slopes
    moved, slopes = np.empty_like(z), np.empty_like(z)
    return (
        *_sum_losses(loss, y, sample_weight, z, (change.reshape(-1), float(length), moved.reshape(-1)), slopes),
        moved,
        slopes,
    )


def _sum_losses(loss: Loss, y: Array, sample_weight: Array, z: Array, step: Step | None, slopes: Array) -> Sums:
    arrays = y.reshape(-1), sample_weight, z.reshape(-1), slopes.reshape(-1)
    task = functools.partial(_LOSSES.get(loss[0], _piecewise_losses), loss, arrays, step, outputs_of(z))
    totals, rises = zip(*in_threads(task, len(z), z.size * _WORK_FOR_A_LOSS), strict=True)
    return sum(totals), sum(rises)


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
def _loss_loop(terms: Any, loss: Loss, arrays: Arrays, step: Step | None, k: int, start: int, stop: int) -> Sums:
    use_widest_vectors()
    y, sample_weight, z, slopes = arrays
    total, rise = 0.0, 0.0
    for j in range(unsigned(start), unsigned(stop)):
        for c in range(unsigned(k)):
            at = j * unsigned(k) + c
            prediction, change = z[at], 0.0
            if step is not None:
                change = step[0][at]
                step[2][at] = prediction = prediction + step[1] * change
            value, slope = terms(loss, prediction, y[at])
            slopes[at], total, rise = slope, total + sample_weight[j] * value, rise + sample_weight[j] * slope * change
    return total, rise


@kernel
def _logistic_losses(loss: Loss, arrays: Arrays, step: Step | None, outputs: int | None, start: int, stop: int) -> Sums:
    use_widest_vectors()
    return _loss_loop(logistic_terms, loss, arrays, step, count_of(outputs), start, stop)


@kernel
def _poisson_losses(loss: Loss, arrays: Arrays, step: Step | None, outputs: int | None, start: int, stop: int) -> Sums:
    use_widest_vectors()
    return _loss_loop(poisson_terms, loss, arrays, step, count_of(outputs), start, stop)


@kernel
def _piecewise_losses(
    loss: Loss, arrays: Arrays, step: Step | None, outputs: int | None, start: int, stop: int
) -> Sums:
    use_widest_vectors()
    return _loss_loop(piecewise_terms, loss, arrays, step, count_of(outputs), start, stop)


@kernel
def _non_convex_losses(
    loss: Loss, arrays: Arrays, step: Step | None, outputs: int | None, start: int, stop: int
) -> Sums:
    return _loss_loop(non_convex_terms, loss, arrays, step, count_of(outputs), start, stop)


_LOSSES = {LOGISTIC: _logistic_losses, POISSON: _poisson_losses}
_LOSSES |= dict.fromkeys((SIGMOID, CAUCHY, TUKEY), _non_convex_losses)


@kernel
def _weighted_products(left: Array, sample_weight: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(sample_weight)):
        for c in range(left.shape[1]):
            total += sample_weight[j] * left[j, c] * right[j, c]
    return total


@kernel
def _softmax(y: Array, sample_weight: Array, z: Array, slopes: Array) -> float:
    total = 0.0
    for j in range(len(z)):
        top = 0
        for c in range(z.shape[1]):
            top = c if z[j, c] > z[j, top] else top
        # The other classes are summed apart, so that a confident example's loss keeps its digits.
        others, shortfall = 0.0, 0.0
        for c in range(z.shape[1]):
            slopes[j, c] = math.exp(z[j, c] - z[j, top])
            others += slopes[j, c] * (c != top)
            shortfall += y[j, c] * (z[j, top] - z[j, c])
        for c in range(z.shape[1]):
            slopes[j, c] = slopes[j, c] / (1 + others) - y[j, c]
        if y[j, top] == 1:
            slopes[j, top] = -others / (1 + others)
        total += sample_weight[j] * (shortfall + math.log1p(others))
    return total


@helper
def _conjugate_loop(conjugate: Any, loss: Loss, data: DualData, k: int, start: int, stop: int) -> float:
    use_widest_vectors()
    y, sample_weight, duals = data
    total = 0.0
    for j in range(unsigned(start), unsigned(stop)):
        for c in range(unsigned(k)):
            total += sample_weight[j] * conjugate(loss, duals[j * unsigned(k) + c], y[j * unsigned(k) + c])
    return total


@kernel
def _logistic_conjugates(loss: Loss, data: DualData, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    return _conjugate_loop(logistic_conjugate, loss, data, count_of(outputs), start, stop)


@kernel
def _poisson_conjugates(loss: Loss, data: DualData, outputs: int | None, start: int, stop: int) -> float:
    use_widest_vectors()
    return _conjugate_loop(poisson_conjugate, loss, data, count_of(outputs), start, stop)


@kernel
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
