"""Stochastic dual coordinate ascent."""

from __future__ import annotations

import functools

import numpy as np
import torch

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
from .scheduling import batch_scratch, calls_for, short_runs
from .threads import in_threads
from .vectors import padded

# Threads that meet more often need fewer epochs, but between meetings each should see this many entries per weight.
_ENTRIES_FOR_A_WEIGHT = 30
_MOST_MEETINGS = 8


def sdca_steps(examples: Examples, batches: Batches, state: SdcaState, settings: SdcaSettings) -> None:
    matrix, targets, sample_weight, loss = examples
    batches = batches.without_repeats()
    data = as_rows(matrix), flat(targets), sample_weight.numpy(), settings.curvature.numpy(), as_numbers(loss)
    scratch = batch_scratch(batches, targets.shape[1]), padded(np.zeros((4, targets.shape[1])))
    arrays = flat(state.duals), flat(state.anchor), state.bias.numpy(), *scratch
    numbers = float(settings.scale), float(settings.bias_scale), float(settings.damping)
    threshold = float(settings.threshold) or None
    for _, offsets in short_runs(batches, matrix, targets.shape[1]):
        _steps(data, batches.members, offsets, arrays, numbers, threshold, outputs_of(targets))


def sdca_steps_side_by_side(examples: Examples, plans: list[Array], state: SdcaState, settings: SdcaSettings) -> None:
    """Run plans that share no example, each on a thread with a copy of the weights, and average the copies.

    As in CoCoA+, each of K plans steps as if its every change counted K times. The average then holds each change
    once, and by convexity the dual objective rises. The result does not depend on how the threads are scheduled.
    """
    count, matrix = len(plans), examples.matrix
    settings = settings._replace(curvature=settings.curvature * count, scale=settings.scale * count)
    shared = state.anchor.numpy(), state.bias.numpy()
    copies = [np.empty((count, *each.shape)) for each in shared]

    def run(parts: tuple[Array, ...], first: int, stop: int) -> None:
        for team in range(first, stop):
            copies[0][team], copies[1][team] = shared
            own = SdcaState(state.duals, torch.from_numpy(copies[0][team]), torch.from_numpy(copies[1][team]))
            sdca_steps(examples, Batches.of_size(parts[team], 1), own, settings)

    affordable = min(len(matrix.values) // (count * _ENTRIES_FOR_A_WEIGHT * matrix.shape[1]), _MOST_MEETINGS)
    meetings = max(affordable, calls_for(max(map(len, plans)), matrix, state.duals.shape[1]))
    for parts in zip(*(np.array_split(plan, meetings) for plan in plans), strict=True):
        in_threads(functools.partial(run, parts), count, len(matrix.values))
        for each, own in zip(shared, copies, strict=True):
            own.mean(0, out=each)


@kernel
def _steps(
    data: tuple[Rows, Array, Array, Array, Loss],
    members: Array,
    offsets: Array,
    arrays: tuple[Array, Array, Array, Array, Array],
    numbers: tuple[float, float, float],
    threshold: float | None,
    outputs: int | None,
) -> None:
    X, y, sample_weight, curvature, loss = data
    duals, anchor, bias, scratch, of_a_step = arrays
    scale, bias_scale, damping = numbers
    k, reach = count_of(outputs), prefetch_reach(X)
    for batch in range(len(offsets) - 1):
        start, stop = offsets[batch], offsets[batch + 1]
        for place in range(start, stop):
            coming = prefetch_ahead(X, members, place, reach)
            prefetch(duals, coming * k)
            prefetch(y, coming * k)
            prefetch(curvature, coming)
            prefetch(sample_weight, coming)
            j, at = members[unsigned(place)], (place - start) * k
            for c in range(k):
                scratch[unsigned(at + c)] = bias[c]
            gather_row(X, j, anchor, outputs, threshold, 1.0, scratch, at)
            to_dual_steps(loss, scratch, at, y, duals, j, curvature[unsigned(j)], outputs, of_a_step)
        for place in range(start, stop):
            j, at = members[unsigned(place)], (place - start) * k
            factor = scale * sample_weight[unsigned(j)]
            for c in range(k):
                change = damping * (scratch[unsigned(at + c)] - duals[unsigned(j * k + c)])
                scratch[unsigned(at + c)] = change
                duals[unsigned(j * k + c)] += change
                # Skipping this lets the processor start on the next example while this one's step is under way.
                if bias_scale != 0:
                    bias[c] += bias_scale * factor * change
            scatter_row(X, j, scratch, at, outputs, factor, anchor)
