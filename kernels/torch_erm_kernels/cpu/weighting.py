"""Weighs the rows of a small gradient and measures them in one call, as torch's five would slow a small network."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..interface import Array
from .jit import kernel

# Beyond this, torch's threads win.
_MOST_ENTRIES = 1 << 16
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def weigh_rows(gradient: Tensor, weights: Tensor) -> tuple[Tensor, Array] | None:
    """Return the gradient of a batch mean with each row times its weight, and each example's squared gradient norm.

    A norm that is not finite is given as -1. The result is ``None`` unless the gradient is a small matrix of float32.
    """
    try:
        values, factors = gradient.numpy(), weights.numpy()
    except (TypeError, RuntimeError):
        return None
    if values.dtype is not _SINGLE or factors.dtype is not _DOUBLE or values.ndim != 2 or values.size > _MOST_ENTRIES:
        return None
    weighted, squares = values.copy(), np.empty(len(values), _SINGLE)
    _weigh_rows(weighted, factors, squares)
    return torch.from_numpy(weighted), squares


@kernel
def _weigh_rows(rows: Array, weights: Array, squares: Array) -> None:
    count, width = rows.shape
    for row in range(count):
        total = 0.0
        for column in range(width):
            value = np.float64(rows[row, column])
            total += value * value
            rows[row, column] = value * weights[row]
        total *= count * count
        squares[row] = total if total < 1e38 else -1
