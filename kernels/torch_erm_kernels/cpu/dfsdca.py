"""Dual-free SDCA."""

from __future__ import annotations

import math

import numpy as np

from ..interface import Array, Batches, DfsdcaSettings, DfsdcaState, Examples
from .jit import kernel, prefetch
from .losses import Loss, as_numbers, to_derivatives
from .rows import Rows, as_rows, count_of, flat, gather_row, outputs_of, prefetch_ahead, prefetch_reach, scatter_row
from .scheduling import batch_scratch, short_runs


def dfsdca_steps(
    examples: Examples, batches: Batches, inverse_p: Array, state: DfsdcaState, settings: DfsdcaSettings
) -> None:
    matrix, targets, sample_weight, loss = examples
    k = targets.shape[1]
    data = as_rows(matrix), flat(targets), sample_weight.numpy(), as_numbers(loss)
    anchor = flat(state.anchor)
    offset = anchor if state.offset is None else flat(state.offset)
    arrays = flat(state.duals), anchor, offset, flat(state.bias), flat(state.bias_memory), flat(state.residue_norms)
    scratch = batch_scratch(batches, k)
    steps = float(settings.theta), float(settings.lr), float(settings.bias_lr)
    for first, offsets in short_runs(batches, matrix, k):
        decay = 0.0 if state.offset is None else float(np.float64(1 - settings.theta) ** first)
        _steps(data, batches.members, offsets, inverse_p, arrays, scratch, steps, decay, outputs_of(targets))


@kernel
def _steps(
    data: tuple[Rows, Array, Array, Loss],
    members: Array,
    offsets: Array,
    inverse_p: Array,
    arrays: tuple[Array, Array, Array, Array, Array, Array],
    scratch: Array,
    steps: tuple[float, float, float],
    decay: float,
    outputs: int | None,
) -> None:
    X, y, sample_weight, loss = data
    duals, anchor, offset, bias, bias_memory, residue_norms = arrays
    theta, lr, bias_lr = steps
    k, reach = count_of(outputs), prefetch_reach(X)
    for batch in range(len(offsets) - 1):
        start, stop = offsets[batch], offsets[batch + 1]
        for place in range(start, stop):
            coming = prefetch_ahead(X, members, place, reach)
            prefetch(duals, coming * k)
            prefetch(y, coming * k)
            prefetch(sample_weight, coming)
            j, at = members[place], (place - start) * k
            for c in range(k):
                scratch[at + c] = bias[c]
            gather_row(X, j, anchor, outputs, None, 1.0, scratch, at)
            if decay != 0:
                gather_row(X, j, offset, outputs, None, decay, scratch, at)
            to_derivatives(loss, scratch, at, y, j, outputs)
            squares = 0.0
            for c in range(k):
                residue = scratch[at + c] + duals[j * k + c]
                squares += residue * residue
                scratch[at + c] = residue * inverse_p[place]
            residue_norms[j] = math.sqrt(squares)
        for c in range(k):
            bias[c] -= bias_lr * bias_memory[c]
        for place in range(start, stop):
            j, at = members[place], (place - start) * k
            for c in range(k):
                duals[j * k + c] -= theta * scratch[at + c]
                bias[c] -= bias_lr * sample_weight[j] * scratch[at + c]
                bias_memory[c] += theta * sample_weight[j] * scratch[at + c]
            scatter_row(X, j, scratch, at, outputs, -lr * sample_weight[j], anchor)
        # Denormal numbers are slow.
        decay = decay * (1 - theta) if abs(decay) > 1e-200 else 0.0
