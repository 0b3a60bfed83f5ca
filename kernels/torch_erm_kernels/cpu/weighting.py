"""Weighs the rows of a small gradient and measures them in one call, as torch's five would slow a small network."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..interface import Array
from .jit import helper, kernel

# A classifier's gradient has rows that add up to 0, and half of a row's absolute sum is in the label's entry. These are
# the shares of that sum within which the first holds, as in half precision, and above which the second does.
ZERO_SUM = 0.02
LABEL_SHARE = 0.4
# Beyond this, torch's threads win.
_MOST_ENTRIES = 1 << 16
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def weigh_rows(gradient: Tensor, weights: Tensor, with_extremes: bool) -> tuple[Tensor, Array, Array] | None:
    """Return the gradient of a batch mean with each row times its weight, and two measures of each example's gradient.

    The first is its squared norm, or -1 if that is not finite. The second is a row with the place of its least entry,
    that entry's size, and its greatest entry; or -1 for each, unless the gradient is a classifier's. Of a single
    column it holds only whether the entry is negative. The second has no rows unless ``with_extremes``.

    The result is ``None`` unless the gradient is a small matrix of float32.
    """
    try:
        values, factors = gradient.numpy(), weights.numpy()
    except (TypeError, RuntimeError):
        return None
    if values.dtype is not _SINGLE or factors.dtype is not _DOUBLE or values.ndim != 2 or values.size > _MOST_ENTRIES:
        return None
    weighted, squares = values.copy(), np.empty(len(values), _SINGLE)
    extremes = np.empty((len(values) * with_extremes, 3), _SINGLE)
    _weigh_rows(weighted, factors, squares, extremes)
    return torch.from_numpy(weighted), squares, extremes


@helper
def _find_extremes(rows: Array, extremes: Array) -> None:
    count, width = rows.shape
    sums = sizes = peaks = 0.0
    for row in range(count):
        place, least, greatest, total = 0, rows[row, 0], rows[row, 0], np.float64(rows[row, 0])
        sizes += abs(total)
        for column in range(1, width):
            value = rows[row, column]
            place = column if value < least else place
            least, greatest = min(least, value), max(greatest, value)
            total += value
            sizes += abs(value)
        sums += abs(total)
        peaks += max(-least, greatest)
        extremes[row, 0], extremes[row, 1], extremes[row, 2] = place, max(-least, 0) * count, max(greatest, 0) * count
    if not (sums < 1e38 and sums < ZERO_SUM * sizes and peaks > LABEL_SHARE * sizes):
        for row in range(count):
            extremes[row, 0] = (1 if rows[row, 0] < 0 else 0) if width == 1 else -1
            extremes[row, 1] = extremes[row, 2] = -1


@kernel
def _weigh_rows(rows: Array, weights: Array, squares: Array, extremes: Array) -> None:
    count, width = rows.shape
    if len(extremes):
        _find_extremes(rows, extremes)
    for row in range(count):
        total = 0.0
        for column in range(width):
            value = np.float64(rows[row, column])
            total += value * value
            rows[row, column] = value * weights[row]
        total *= count * count
        squares[row] = total if total < 1e38 else -1
