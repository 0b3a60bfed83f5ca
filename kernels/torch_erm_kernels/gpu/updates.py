"""The middle of a step: from a batch's gathered sums to the changes that are scattered."""

import triton.language as tl

from .launching import device_function, kernel
from .linear import tile_of_batch
from .losses import clip, derivative, dual_step


@device_function
def _batch_sums(
    parts: tl.tensor,
    index: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    splits: tl.tensor,
    tile: tl.tensor,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> tl.tensor:
    """Return the gathered sums of a tile, its places and rows as columns, the outputs, and what exists."""
    places, exists, rows = tile_of_batch(index, first, count, tile, ROWS)
    outputs = tl.arange(0, OUTPUTS)[None, :]
    live = exists[:, None] & (outputs < k)
    total, split = tl.zeros((ROWS, OUTPUTS), parts.dtype.element_ty), 0
    while split < splits:
        total += tl.load(parts + (count.to(tl.int64) * split + places[:, None]) * k + outputs, live, 0)
        split += 1
    return total, places[:, None], rows[:, None], outputs, live


@kernel
def sdca_update(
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
    sdca_update_tile(
        parts,
        bias,
        targets,
        duals,
        curvature,
        numbers,
        changes,
        index,
        first,
        count,
        k,
        splits,
        tl.program_id(0),
        LOSS,
        ROWS,
        OUTPUTS,
    )


@device_function
def sdca_update_tile(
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
    tile: tl.tensor,
    LOSS: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    z, places, rows, outputs, live = _batch_sums(parts, index, first, count, k, splits, tile, ROWS, OUTPUTS)
    z += tl.load(bias + outputs, outputs < k, 0)
    y, a = tl.load(targets + rows * k + outputs, live, 0), tl.load(duals + rows * k + outputs, live, 0)
    best = dual_step(z, y, a, tl.load(curvature + rows, places < count, 1), tl.load(numbers + 1), live, LOSS)
    tl.store(changes + places * k + outputs, tl.load(numbers + 2) * (best - a), live)


@kernel
def dfsdca_update(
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
    dfsdca_update_tile(
        parts,
        bias,
        bias_memory,
        targets,
        duals,
        inverse_p,
        numbers,
        changes,
        residue_norms,
        index,
        first,
        count,
        k,
        splits,
        tl.program_id(0),
        LOSS,
        ROWS,
        OUTPUTS,
    )


@device_function
def dfsdca_update_tile(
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
    tile: tl.tensor,
    LOSS: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    z, places, rows, outputs, live = _batch_sums(parts, index, first, count, k, splits, tile, ROWS, OUTPUTS)
    z += tl.load(bias + outputs, outputs < k, 0)
    y, a = tl.load(targets + rows * k + outputs, live, 0), tl.load(duals + rows * k + outputs, live, 0)
    residues = derivative(z, y, tl.load(numbers), live, LOSS) + a
    tl.store(residue_norms + rows, tl.sqrt(tl.sum(residues * residues, 1, keep_dims=True)), places < count)
    tl.store(changes + places * k + outputs, residues * tl.load(inverse_p + first + places, places < count, 0), live)
    drift = -tl.load(numbers + 1) * tl.load(bias_memory + outputs, outputs < k, 0)
    tl.store(changes + count.to(tl.int64) * k + outputs, drift, outputs < tl.where(tile == 0, k, 0))


@kernel
def proximal_update(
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
    proximal_update_tile(
        parts, weight, curvature, numbers, changes, index, first, count, k, splits, tl.program_id(0), ROWS, OUTPUTS
    )


@device_function
def proximal_update_tile(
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
    tile: tl.tensor,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    gradient, places, rows, outputs, live = _batch_sums(parts, index, first, count, k, splits, tile, ROWS, OUTPUTS)
    l1, l2 = tl.load(numbers + 1), tl.load(numbers + 2)
    x, smoothness = tl.load(weight + rows * k + outputs, live, 0), tl.load(curvature + rows, places < count, 1)
    pulled = smoothness * x - gradient
    moved = tl.where(smoothness + l2 > 0, (pulled - clip(pulled, -l1, l1)) / (smoothness + l2), tl.where(l1 > 0, 0, x))
    moved = clip(moved, tl.load(numbers + 3), tl.load(numbers + 4))
    tl.store(changes + places * k + outputs, moved - x, live)
    # Within the program, several threads may hold copies of one entry. All must have read it before one writes.
    tl.debug_barrier()
    tl.store(weight + rows * k + outputs, moved, live)
