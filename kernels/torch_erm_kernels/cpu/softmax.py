"""The softmax's losses and derivatives on a block of rows with class labels, in the block's own precision."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..interface import Array
from .elementary import bounded_exp, log_of_one_plus, single_exp
from .jit import helper, threaded_kernel, use_widest_vectors
from .rows import unsigned
from .threads import in_threads

_WORK_FOR_A_LOGIT = 2
# The logits go through the three loops about so many at a time, which stay in the cache.
_AT_A_TIME = 2048
# Logits count from the label's, unless one is this far above that. Finding the largest does not vectorise.
_FAR_ABOVE = 30


def to_derivatives(logits: Tensor, labels: Tensor, negligible: float) -> Tensor:
    """Replace contiguous logits by the derivatives, with no probability below ``negligible``. Return the losses."""
    values = logits.numpy()
    losses, limits = np.empty(len(values), values.dtype), np.array([math.log(negligible), negligible], values.dtype)
    terms = _single_terms if values.dtype == np.float32 else _double_terms
    task = functools.partial(terms, values.reshape(-1), labels.contiguous().numpy(), limits, losses)
    in_threads(task, len(values), values.size * _WORK_FOR_A_LOGIT)
    return torch.from_numpy(losses)


@helper
def _shift(row: Array, label: int) -> Any:
    """Take a logit off all, so that no exponential overflows. Return how far that is above the label's."""
    use_widest_vectors()
    own, far = row[label], np.int32(0)
    for c in range(unsigned(len(row))):
        row[c] -= own
        far = np.int32(far + np.int32(row[c] > np.float32(_FAR_ABOVE)))
    top = row[label]
    if far:
        for c in range(len(row)):
            top = max(top, row[c])
        for c in range(len(row)):
            row[c] -= top
    return top


@helper
def _normalise(row: Array, label: int, least: Any) -> Any:
    """Turn odds into derivatives. Return their sum less 1, which keeps its digits where the label is near certain."""
    use_widest_vectors()
    own = row[label]
    row[label] = 0
    others = row[label]
    for c in range(unsigned(len(row))):
        others += row[c]
    scale = np.float32(1) / (own + others)
    for c in range(unsigned(len(row))):
        row[c] = least if row[c] * scale < least else row[c] * scale
    row[label] = -others * scale
    return others if own == 1 else own + others - 1


@helper
def _terms(exp: Any, values: Array, labels: Array, limits: Array, losses: Array, start: int, stop: int) -> None:
    use_widest_vectors()
    k, lowest = len(values) // max(len(losses), 1), limits[0]
    length = _AT_A_TIME // max(k, 1) + 1
    for first in range(start, stop, length):
        last = min(first + length, stop)
        for j in range(first, last):
            losses[j] = _shift(values[j * k : j * k + k], labels[j])
        # One long loop vectorises, however few the classes are.
        for at in range(unsigned(first * k), unsigned(last * k)):
            values[at] = exp(lowest if values[at] < lowest else values[at])
        for j in range(first, last):
            excess = _normalise(values[j * k : j * k + k], labels[j], limits[1])
            losses[j] += log_of_one_plus(np.float64(excess))


@threaded_kernel
def _single_terms(values: Array, labels: Array, limits: Array, losses: Array, start: int, stop: int) -> None:
    use_widest_vectors()
    _terms(single_exp, values, labels, limits, losses, start, stop)


@threaded_kernel
def _double_terms(values: Array, labels: Array, limits: Array, losses: Array, start: int, stop: int) -> None:
    use_widest_vectors()
    _terms(bounded_exp, values, labels, limits, losses, start, stop)
