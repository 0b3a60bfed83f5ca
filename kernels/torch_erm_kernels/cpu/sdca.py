"""Stochastic dual coordinate ascent."""

from __future__ import annotations

from ..interface import Array, Batches, Examples, SdcaSettings, SdcaState
from .jit import kernel, prefetch
from .losses import Loss, as_numbers, to_dual_steps
from .rows import (
    Rows,
    as_rows,
    count_of,
    flat,
    gather_row,
    outputs_of,
    prefetch_ahead,
    prefetch_reach,
    scatter_row,
    unsigned,
)
from .scheduling import batch_scratch, short_runs


def sdca_steps(examples: Examples, batches: Batches, state: SdcaState, settings: SdcaSettings) -> None:
    matrix, targets, mass, loss = examples
    batches = batches.without_repeats()
    data = as_rows(matrix), flat(targets), mass.numpy(), settings.curvature.numpy(), as_numbers(loss)
    arrays = flat(state.duals), flat(state.anchor), state.bias.numpy(), batch_scratch(batches, targets.shape[1])
    numbers = float(settings.scale), float(settings.bias_scale), float(settings.damping)
    threshold = float(settings.threshold) or None
    for _, offsets in short_runs(batches, matrix, targets.shape[1]):
        _steps(data, batches.members, offsets, arrays, numbers, threshold, outputs_of(targets))


@kernel
def _steps(
    data: tuple[Rows, Array, Array, Array, Loss],
    members: Array,
    offsets: Array,
    arrays: tuple[Array, Array, Array, Array],
    numbers: tuple[float, float, float],
    threshold: float | None,
    outputs: int | None,
) -> None:
    X, y, mass, curvature, loss = data
    duals, anchor, bias, scratch = arrays
    scale, bias_scale, damping = numbers
    k, reach = count_of(outputs), prefetch_reach(X)
    for batch in range(len(offsets) - 1):
        start, stop = offsets[batch], offsets[batch + 1]
        for place in range(start, stop):
            coming = prefetch_ahead(X, members, place, reach)
            prefetch(duals, coming * k)
            prefetch(y, coming * k)
            prefetch(curvature, coming)
            prefetch(mass, coming)
            j, at = members[unsigned(place)], (place - start) * k
            for c in range(k):
                scratch[unsigned(at + c)] = bias[c]
            gather_row(X, j, anchor, outputs, threshold, 1.0, scratch, at)
            to_dual_steps(loss, scratch, at, y, duals, j, curvature[unsigned(j)], outputs)
        for place in range(start, stop):
            j, at = members[unsigned(place)], (place - start) * k
            factor = scale * mass[unsigned(j)]
            for c in range(k):
                change = damping * (scratch[unsigned(at + c)] - duals[unsigned(j * k + c)])
                scratch[unsigned(at + c)] = change
                duals[unsigned(j * k + c)] += change
                # Skipping this lets the processor start on the next example while this one's step is under way.
                if bias_scale != 0:
                    bias[c] += bias_scale * factor * change
            scatter_row(X, j, scratch, at, outputs, factor, anchor)
