"""Proximal coordinate descent with maintained predictions."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..interface import Array, Batches, Examples, Penalty
from .jit import helper, kernel
from .losses import Loss, as_numbers, to_derivatives
from .rows import Rows, as_rows, column, count_of, flat, outputs_of, scatter_row, shrink
from .scheduling import batch_scratch, short_runs

PenaltyNumbers = tuple[float, float, float, float]


def coordinate_steps(
    columns: Examples, batches: Batches, weight: Tensor, predictions: Tensor, curvature: Tensor, penalty: Penalty
) -> None:
    matrix, targets, sample_weight, loss = columns
    k = targets.shape[1]
    batches = batches.without_repeats()
    data = as_rows(matrix), flat(targets), sample_weight.numpy(), curvature.numpy(), as_numbers(loss)
    arrays = flat(weight), flat(predictions), batch_scratch(batches, k), np.empty(k)
    numbers = float(penalty.l1), float(penalty.l2), float(penalty.lower), float(penalty.upper)
    # Every entry of a column costs a derivative.
    for _, offsets in short_runs(batches, matrix, 8 * k):
        _steps(data, batches.members, offsets, arrays, numbers, outputs_of(targets))


@helper
def proximal_step(x: float, gradient: float, curvature: float, penalty: PenaltyNumbers) -> float:
    l1, l2, lower, upper = penalty
    if curvature + l2 > 0:
        x = shrink(curvature * x - gradient, l1) / (curvature + l2)
    elif l1 > 0:
        x = 0.0
    return min(max(x, lower), upper)


@kernel
def _steps(
    data: tuple[Rows, Array, Array, Array, Loss],
    members: Array,
    offsets: Array,
    arrays: tuple[Array, Array, Array, Array],
    penalty: PenaltyNumbers,
    outputs: int | None,
) -> None:
    columns, y, sample_weight, curvature, loss = data
    values, indices, indptr, _ = columns
    weight, z, scratch, slopes = arrays
    k = count_of(outputs)
    for batch in range(len(offsets) - 1):
        start, stop = offsets[batch], offsets[batch + 1]
        for place in range(start, stop):
            i, at = members[place], (place - start) * k
            for c in range(k):
                scratch[at + c] = 0.0
            for p in range(indptr[i], indptr[i + 1]):
                j = np.int64(column(indices, indptr[i], p))
                for c in range(k):
                    slopes[c] = z[j * k + c]
                to_derivatives(loss, slopes, 0, y, j, outputs)  # type: ignore[arg-type]
                for c in range(k):
                    scratch[at + c] += sample_weight[j] * values[p] * slopes[c]
        for place in range(start, stop):
            i, at = members[place], (place - start) * k
            for c in range(k):
                moved = proximal_step(weight[i * k + c], scratch[at + c], curvature[i], penalty)
                scratch[at + c] = moved - weight[i * k + c]
                weight[i * k + c] = moved
            scatter_row(columns, i, scratch, at, outputs, 1.0, z)
