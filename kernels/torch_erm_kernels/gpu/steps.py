"""The three algorithms. Each sends its draws once, then makes three launches a step."""

from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ..interface import (
    Array,
    Batches,
    DfsdcaSettings,
    DfsdcaState,
    Examples,
    LossCode,
    Penalty,
    SdcaSettings,
    SdcaState,
)
from .launching import (
    RowTiling,
    alert_not_deterministic,
    device_function,
    example_tiling,
    kernel,
    launch,
    upload,
)
from .linear import launch_gather, launch_scatter, tile_of_batch
from .losses import clip, derivative, dual_step


def sdca_steps(examples: Examples, batches: Batches, state: SdcaState, settings: SdcaSettings) -> None:
    matrix, targets, mass, loss = examples
    (duals, anchor, bias), k, batches = state, targets.shape[1], batches.without_repeats()
    tiling = RowTiling.of(matrix, k)
    index, parts, changes = _workspace(batches, tiling, targets)
    numbers = upload([settings.threshold, loss.parameter, settings.damping], mass)
    scales = upload([settings.scale, 1.0, settings.scale * settings.bias_scale], mass)
    for first, stop in batches.spans():
        batch = index, first, stop - first
        launch_gather(matrix, tiling, *batch, anchor, parts, numbers=numbers)
        grid, tile = example_tiling(stop - first, k)
        arguments = parts, bias, targets, duals, settings.curvature, numbers, changes, *batch, k, tiling.splits
        launch(_sdca_update, grid, *arguments, LOSS=int(loss.code), **tile)
        launch_scatter(matrix, tiling, *batch, changes, anchor, scales, mass=mass, duals=duals, bias=bias)


def dfsdca_steps(
    examples: Examples, batches: Batches, inverse_p: Array, state: DfsdcaState, settings: DfsdcaSettings
) -> None:
    matrix, targets, mass, loss = examples
    (duals, anchor, offset, bias, memory, norms), (theta, lr, bias_lr), k = state, settings, targets.shape[1]
    tiling = RowTiling.of(matrix, k)
    index, parts, changes = _workspace(batches, tiling, targets)
    corrections, numbers = upload(inverse_p, mass), upload([loss.parameter, bias_lr], mass)
    scales = upload([-lr, -theta, -bias_lr, theta], mass)
    decays = None if offset is None else upload((1.0 - theta) ** np.arange(batches.num_batches), mass)
    for step, (first, stop) in enumerate(batches.spans()):
        batch = index, first, stop - first
        launch_gather(matrix, tiling, *batch, anchor, parts, numbers=decays, step=step, offset=offset)
        grid, tile = example_tiling(stop - first, k)
        arguments = parts, bias, memory, targets, duals, corrections, numbers, changes, norms, *batch, k, tiling.splits
        launch(_dfsdca_update, grid, *arguments, LOSS=int(loss.code), **tile)
        launch_scatter(
            matrix, tiling, *batch, changes, anchor, scales, mass=mass, duals=duals, bias=bias, bias_memory=memory
        )


def coordinate_steps(
    columns: Examples, batches: Batches, weight: Tensor, predictions: Tensor, curvature: Tensor, penalty: Penalty
) -> None:
    matrix, targets, mass, loss = columns
    k, batches = targets.shape[1], batches.without_repeats()
    tiling = RowTiling.of(matrix, k, whole_outputs=loss.code == LossCode.MULTINOMIAL)
    index, parts, changes = _workspace(batches, tiling, targets)
    numbers, scales = upload([loss.parameter, *penalty], mass), upload([1.0], mass)
    data: dict[str, Any] = {"numbers": numbers, "targets": targets, "mass": mass}
    for first, stop in batches.spans():
        batch = index, first, stop - first
        launch_gather(matrix, tiling, *batch, predictions, parts, step=0, loss=int(loss.code), **data)
        grid, tile = example_tiling(stop - first, k)
        launch(_proximal_update, grid, parts, weight, curvature, numbers, changes, *batch, k, tiling.splits, **tile)
        launch_scatter(matrix, tiling, *batch, changes, predictions, scales)


def _workspace(batches: Batches, tiling: RowTiling, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the draws on the device, and room for one batch's partial sums and changes."""
    alert_not_deterministic()
    largest, k = int(np.diff(batches.offsets).max(initial=0)), like.shape[1]
    parts, changes = like.new_empty(tiling.splits * largest * k), like.new_empty((largest + 1) * k)
    return upload(batches.members, like, torch.int64), parts, changes


@device_function
def _batch_sums(
    parts: tl.tensor,
    index: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    splits: tl.tensor,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> tl.tensor:
    """Return the gathered sums of this program's tile, its places and rows as columns, the outputs, and what exists."""
    places, exists, rows = tile_of_batch(index, first, count, ROWS)
    outputs = tl.arange(0, OUTPUTS)[None, :]
    live = exists[:, None] & (outputs < k)
    total, split = tl.zeros((ROWS, OUTPUTS), parts.dtype.element_ty), 0
    while split < splits:
        total += tl.load(parts + (count.to(tl.int64) * split + places[:, None]) * k + outputs, live, 0)
        split += 1
    return total, places[:, None], rows[:, None], outputs, live


@kernel
def _sdca_update(
    parts: tl.tensor,
    bias: tl.tensor,
    targets: tl.tensor,
    duals: tl.tensor,
    curvature: tl.tensor,
    numbers: tl.tensor,
    changes: tl.tensor,
    index: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    splits: tl.tensor,
    LOSS: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """Write each example's dual change.

    No races: only ``changes`` is written, by place in the batch. The duals and the bias change in the next launch.
    """
    z, places, rows, outputs, live = _batch_sums(parts, index, first, count, k, splits, ROWS, OUTPUTS)
    z += tl.load(bias + outputs, outputs < k, 0)
    y, a = tl.load(targets + rows * k + outputs, live, 0), tl.load(duals + rows * k + outputs, live, 0)
    best = dual_step(z, y, a, tl.load(curvature + rows, places < count, 1), tl.load(numbers + 1), live, LOSS)
    tl.store(changes + places * k + outputs, tl.load(numbers + 2) * (best - a), live)


@kernel
def _dfsdca_update(
    parts: tl.tensor,
    bias: tl.tensor,
    bias_memory: tl.tensor,
    targets: tl.tensor,
    duals: tl.tensor,
    inverse_p: tl.tensor,
    numbers: tl.tensor,
    changes: tl.tensor,
    residue_norms: tl.tensor,
    index: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    splits: tl.tensor,
    LOSS: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """Write each draw's corrected residue and, in one more row, the bias's step from its memory.

    No races: ``changes`` is written by place in the batch, and its extra row by the first program. Two draws of one
    example write the same number to ``residue_norms``. Neither is read, and the duals change in the next launch.
    """
    z, places, rows, outputs, live = _batch_sums(parts, index, first, count, k, splits, ROWS, OUTPUTS)
    z += tl.load(bias + outputs, outputs < k, 0)
    y, a = tl.load(targets + rows * k + outputs, live, 0), tl.load(duals + rows * k + outputs, live, 0)
    residues = derivative(z, y, tl.load(numbers), live, LOSS) + a
    tl.store(residue_norms + rows, tl.sqrt(tl.sum(residues * residues, 1, keep_dims=True)), places < count)
    tl.store(changes + places * k + outputs, residues * tl.load(inverse_p + first + places, places < count, 0), live)
    drift = -tl.load(numbers + 1) * tl.load(bias_memory + outputs, outputs < k, 0)
    tl.store(changes + count.to(tl.int64) * k + outputs, drift, outputs < tl.where(tl.program_id(0) == 0, k, 0))


@kernel
def _proximal_update(
    parts: tl.tensor,
    weight: tl.tensor,
    curvature: tl.tensor,
    numbers: tl.tensor,
    changes: tl.tensor,
    index: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    splits: tl.tensor,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """Take each feature's proximal step, and write its change.

    No races: a batch holds a feature once, so its row of ``weight`` is read and written by a single program.
    """
    gradient, places, rows, outputs, live = _batch_sums(parts, index, first, count, k, splits, ROWS, OUTPUTS)
    l1, l2 = tl.load(numbers + 1), tl.load(numbers + 2)
    x, smoothness = tl.load(weight + rows * k + outputs, live, 0), tl.load(curvature + rows, places < count, 1)
    pulled = smoothness * x - gradient
    moved = tl.where(smoothness + l2 > 0, (pulled - clip(pulled, -l1, l1)) / (smoothness + l2), tl.where(l1 > 0, 0, x))
    moved = clip(moved, tl.load(numbers + 3), tl.load(numbers + 4))
    tl.store(changes + places * k + outputs, moved - x, live)
    # Within the program, several threads may hold copies of one entry. All must have read it before one writes.
    tl.debug_barrier()
    tl.store(weight + rows * k + outputs, moved, live)
