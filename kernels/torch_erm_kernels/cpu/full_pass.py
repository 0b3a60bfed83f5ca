"""Element-wise passes over all examples.

Each loop is written once, and inlined with a constant loss code for the common losses, so that those vectorise. The
softmax is left to torch, which vectorises across classes.
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ..interface import Array, Examples, LossTerms
from ..reference import losses as reference
from .jit import helper, kernel
from .losses import LOGISTIC, MULTINOMIAL, SQUARED_HINGE, Loss, as_numbers, conjugate, curvature, value_and_derivative
from .rows import count_of, flat, outputs_of, unsigned
from .threads import in_threads

_WORK_FOR_A_LOSS = 6


def loss_terms(examples: Examples, predictions: Tensor) -> LossTerms:
    arrays = examples.targets.numpy(), examples.mass.numpy(), predictions.numpy()
    total, derivative = evaluate(as_numbers(examples.loss), *arrays)
    return LossTerms(torch.from_numpy(np.array(total, dtype=derivative.dtype)), torch.from_numpy(derivative))


def evaluate(loss: Loss, y: Array, mass: Array, z: Array) -> tuple[float, Array]:
    """Return the weighted sum of the losses, and their derivatives."""
    if loss[0] == MULTINOMIAL:
        targets, logs = torch.from_numpy(y), torch.from_numpy(z).T.contiguous().log_softmax(0).T
        return -float(torch.from_numpy(mass) @ (targets * logs).sum(1)), (logs.exp_() - targets).contiguous().numpy()
    slopes = np.empty_like(z)
    task = functools.partial(_losses, loss, y.reshape(-1), mass, z.reshape(-1), slopes.reshape(-1), outputs_of(z))
    return sum(in_threads(task, len(z), z.size * _WORK_FOR_A_LOSS)), slopes


def conjugate_total(examples: Examples, duals: Tensor) -> Tensor:
    loss, arrays = as_numbers(examples.loss), (flat(examples.targets), examples.mass.numpy(), flat(duals))
    if loss[0] == MULTINOMIAL:
        return reference.conjugate_total(examples, duals)
    task = functools.partial(_conjugates, loss, *arrays, outputs_of(duals))
    total = sum(in_threads(task, len(duals), duals.numel() * _WORK_FOR_A_LOSS))
    return torch.from_numpy(np.array(total, dtype=arrays[2].dtype))


def weighted_curvatures(loss: Loss, y: Array, mass: Array, z: Array, slopes: Array) -> Array:
    """Return each example's mass times its loss's curvature, as outputs × examples."""
    out = np.empty(z.shape[::-1])
    _curvatures(loss, y.reshape(-1), mass, z.reshape(-1), slopes.reshape(-1), outputs_of(z), out.reshape(-1))
    return out


@helper
def _loss_loop(loss: Loss, y: Array, mass: Array, z: Array, slopes: Array, k: int, start: int, stop: int) -> float:
    total = 0.0
    for j in range(unsigned(start), unsigned(stop)):
        for c in range(unsigned(k)):
            at = j * unsigned(k) + c
            value, slopes[at] = value_and_derivative(loss, z[at], y[at])
            total += mass[j] * value
    return total


@kernel
def _losses(
    loss: Loss, y: Array, mass: Array, z: Array, out: Array, outputs: int | None, start: int, stop: int
) -> float:
    k = count_of(outputs)
    if loss[0] == LOGISTIC:
        return _loss_loop((LOGISTIC, 0.0), y, mass, z, out, k, start, stop)
    if loss[0] == SQUARED_HINGE:
        return _loss_loop((SQUARED_HINGE, 0.0), y, mass, z, out, k, start, stop)
    return _loss_loop(loss, y, mass, z, out, k, start, stop)


@helper
def _conjugate_loop(loss: Loss, y: Array, mass: Array, duals: Array, k: int, start: int, stop: int) -> float:
    total = 0.0
    for j in range(unsigned(start), unsigned(stop)):
        for c in range(unsigned(k)):
            total += mass[j] * conjugate(loss, duals[j * unsigned(k) + c], y[j * unsigned(k) + c])
    return total


@kernel
def _conjugates(loss: Loss, y: Array, mass: Array, duals: Array, outputs: int | None, start: int, stop: int) -> float:
    if loss[0] == LOGISTIC:
        return _conjugate_loop((LOGISTIC, 0.0), y, mass, duals, count_of(outputs), start, stop)
    return _conjugate_loop(loss, y, mass, duals, count_of(outputs), start, stop)


@kernel
def _curvatures(loss: Loss, y: Array, mass: Array, z: Array, slopes: Array, outputs: int | None, out: Array) -> None:
    n, k = unsigned(len(mass)), unsigned(count_of(outputs))
    for c in range(k):
        for j in range(n):
            out[c * n + j] = mass[j] * curvature(loss, z[j * k + c], y[j * k + c], slopes[j * k + c])
